"""Side-by-side benchmarks. Run one from the repository's root: ``python -m benchmarks.gsm_geda``.

Importing this package confines the process to one core, before NumPy or JAX start their threads.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
