"""How kernels become machine code. No other folder imports Numba or LLVM. Not public."""
