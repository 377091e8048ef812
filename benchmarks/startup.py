"""A whole new process, beside statsmodels' fit and summary of (2, 1, 1, 200), or statsforecast."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from . import common, processes

STATSFORECAST = """
import sys, pandas as pd
from statsforecast import StatsForecast
from statsforecast.models import AutoETS
table = pd.read_csv(sys.argv[1], parse_dates=["ds"]).assign(unique_id=0)
print(StatsForecast([AutoETS(season_length=7)], "D").forecast(df=table, h=28, level=[95]))
"""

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
    processes.compare("`import jax` alone", theirs, ["-c", "import jax"])
    processes.compare("`import jaxvarma` alone", theirs, ["-c", "import jaxvarma"])

    days = pd.date_range("2020-01-01", periods=1000, name="ds")
    sales = 100 + 10 * (days.weekday > 4) + common.data(0, common.model(0, 1, 1, 1), 1000)[:, 0]
    pd.Series(sales, days, name="y").to_csv(path)
    command = ["-m", "jaxvarma", "forecast", str(path), "--steps", "28"]
    theirs = ["-c", STATSFORECAST, str(path)]
    processes.compare("A daily file, over statsforecast's AutoETS", theirs, command)
