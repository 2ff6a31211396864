import gc
import os

from hypothesis import settings

gc.set_threshold(50_000, 20, 20)  # with torch and Numba loaded, the default has millions of objects walked often
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
