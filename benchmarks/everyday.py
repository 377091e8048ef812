"""Quantile losses on demand, sensors, sales and markets, over those that rivals have recorded.

Arguments pick groups or tasks. statsforecast's time is measured here, on each task's first origin.
"""

import sys
import time

import numpy as np
import pandas as pd
from statsforecast.models import MSTL, AutoETS

import jaxvarma as jv

from . import common

scoring = common.shared_module("everyday/score.py")


def peer_seconds(task):
    """MSTL, with AutoETS too where the shortest season is 12 rows or fewer, as the suite has it."""
    y, seasons = next(scoring.windows_of(task))[0], task["seasons"]
    models = [AutoETS(season_length=seasons[0])] * (seasons[0] <= 12)
    models += [MSTL(seasons)] * (task["group"] != "markets")
    began = time.process_time()
    for _, column in y.interpolate(limit_direction="both").items():
        for model in models:
            model.forecast(column.to_numpy(float), task["steps"], level=[20, 40, 60, 80])
    return time.process_time() - began


def ours(y, holidays):
    return jv.auto(y, holidays=holidays)


tasks = scoring.tasks_of(chosen=sys.argv[1:])
peer_seconds(tasks[-1])  # Both libraries import their parts on first use.
ours(next(scoring.windows_of(tasks[-1]))[0], None).forecast(1).quantile(0.5)
scores = scoring.score(ours, chosen=sys.argv[1:])
theirs = pd.Series([peer_seconds(task) for task in tasks], scores.group)
common.header(
    "group", "tasks", "Chronos-2", "statsforecast", "its worst", "naive", "coverage", "time / its"
)
for group, line in scoring.overview(scores).iterrows():
    ratios = [f"{line[rival]:.3f}" for rival in ("chronos", "statsforecast", "worst", "naive")]
    seconds = line.seconds / np.mean(theirs if group == "all" else theirs[group])
    common.row(group, int(line.tasks), *ratios, f"{line.coverage:.0%}", seconds)
