"""A whole new process, beside one in which statsmodels fits (2, 1, 1, 200) and prints a summary."""

import tempfile
from pathlib import Path

import numpy as np

from . import common, processes

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "y.csv")
    y = common.data(0, common.model(0, 2, 1, 1), 200)
    np.savetxt(path, y, delimiter=",", header="a,b", comments="")
    load = f"import numpy as np; y = np.loadtxt({str(path)!r}, delimiter=',', skiprows=1); "
    theirs = load + "from statsmodels.tsa.statespace.varmax import VARMAX; "
    theirs = ["-c", theirs + "print(VARMAX(y, order=(1, 1)).fit(disp=False).summary())"]
    ours = load + "import jaxvarma as jv; print(jv.fit(y, (1, 1)).summary())"
    processes.header()
    processes.compare("The same fit and summary", theirs, ["-c", ours])
    command = ["-m", "jaxvarma", "forecast", str(path), "--steps", "8"]
    processes.compare("`jaxvarma forecast FILE`", theirs, command)
    processes.compare("`import jax` alone", theirs, ["-c", "import jax; jax.devices()"])
