"""How kernels become machine code. No other folder imports Numba or LLVM. Not public."""

from d2d_gym.compiler.jit import blaming_numba

with blaming_numba():  # importing these modules already uses private parts of Numba
    from d2d_gym.compiler import intrinsics, jit, pinned, simd  # noqa: F401
