"""Long series and many parameters: default fits with standard errors, each in a new process."""

import os
import resource
import subprocess
import sys
from functools import partial

import jaxvarma as jv

from . import common

SHAPES = ["2 1 1 1000000", "20 1 1 2000", "10 5 0 80000"]

if len(sys.argv) == 1:
    common.header("m, p, q, n", "first fit, s", "warm fit, s", "peak GB", "evaluations", "status")
    for shape in SHAPES:
        command = [sys.executable, "-m", __spec__.name, *shape.split()]
        subprocess.run(command, check=True, env=os.environ | {"JAXVARMA_CACHE": "off"})
else:
    m, p, q, n = map(int, sys.argv[1:5])
    stderr = None if "--no-stderr" in sys.argv else "hessian"
    y = common.data(0, common.model(0, m, p, q), n)
    run = partial(jv.fit, y, (p, q), stderr=stderr)
    first, fit = common.timed(run)
    warm = common.warm(run, 3)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    common.row(f"{m}, {p}, {q}, {n}", first, warm, peak, fit.evaluations, fit.status)
