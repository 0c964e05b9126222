import os
from pathlib import Path

# Kernels are compiled once for the whole suite, and the user's own cache is left alone.
os.environ.setdefault("HPCSIM_CACHE_DIR", str(Path(__file__).parents[1] / "build" / "kernels"))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The tests start hundreds of processes, each of which would otherwise compile the package anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
