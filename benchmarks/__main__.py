"""Run the benchmarks, each in a process of its own: `python -m benchmarks [NAME ...]`."""

import os
import platform
import subprocess
import sys
from importlib.metadata import version

NAMES = [
    "everyday",
    "weather",
    "competitions",
    "rough",
    "plausibility",
    "forecasting",
    "auto",
    "orders",
    "echelon",
    "likelihood",
    "lanes",
    "fitting",
    "startup",
    "afternoon",
    "costs",
    "large",
    "many",
    "auto_many",
    "catalogue",
    "population",
    "table1",
    "seasonal",
    "volatility",
    "solvers",
    "bayes_speed",
    "bayes_first_call",
    "maxima",
    "coverage",
    "estimation_error",
    "hypotheses",
    "shocks",
    "nowcast",
    "factors",
    "cointegration",
    "bayes_calibration",
]

print(f"{os.cpu_count()} cores, Python {platform.python_version()}, JAX {version('jax')}")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # More only slow the peers' small matrices.
failed = False
for name in sys.argv[1:] or NAMES:
    print(f"\n## {name}\n", flush=True)
    failed |= subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode != 0
sys.exit(failed)
