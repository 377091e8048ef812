"""A whole new process: import, fit (2, 1, 1, 200) and print the summary. Best of three."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np

from . import common

LOAD = "import numpy as np; y = np.load('y.npy'); "
PROGRAMS = {
    "statsmodels": LOAD + "from statsmodels.tsa.statespace.varmax import VARMAX; "
    "print(VARMAX(y, order=(1, 1)).fit(disp=False).summary())",
    "jaxvarma, empty cache": LOAD + "import jaxvarma as jv; print(jv.fit(y, (1, 1)).summary())",
    "jaxvarma, again": LOAD + "import jaxvarma as jv; print(jv.fit(y, (1, 1)).summary())",
    "`import jax` alone": "import jax; jax.devices()",
}

times = {name: [] for name in PROGRAMS}
for _ in range(3):
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/y.npy", common.data(0, common.model(0, 2, 1, 1), 200))
        environment = os.environ | {"JAXVARMA_CACHE": f"{folder}/cache"}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        run = partial(subprocess.run, cwd=folder, env=environment, check=True, capture_output=True)
        for name, code in PROGRAMS.items():
            times[name].append(common.timed(partial(run, [sys.executable, "-c", code]))[0])

common.header("process", "seconds", "over statsmodels")
for name, seconds in times.items():
    common.row(name, min(seconds), min(seconds) / min(times["statsmodels"]))
