"""`auto_many` on real, messy panels, judged by the error of the mean and by the worst series."""

import json
import warnings

import numpy as np

from . import common

scoring = common.shared_module("panels/score.py")
warnings.simplefilter("ignore")
forecast, errors = scoring.forecast, []


def recording(series, task):
    """Keep each series' error: the mean's RMSE, in standard deviations of its past."""
    mean, deciles = forecast(series, task)
    actual = [table.loc[y.name].to_numpy()[len(y) :][: task["steps"]] for y in series]
    errors.extend(np.sqrt(np.nanmean((mean - actual) ** 2, axis=1)) / [y.std() for y in series])
    return mean, deciles


scoring.forecast = recording
common.header(
    "panel", "wild", "revived", "error / simple", "mean error", "worst", "loss", "coverage"
)
for task in json.loads((scoring.HERE / "suite.json").read_text()):
    if "rough" in task["tests"]:
        errors.clear()
        table = scoring.panel_of(task, scoring.HERE)
        found = list(scoring.rough(task, table))
        wild, revived, error, loss, held = ([row[key] for row in found] for key in found[0])
        figures = np.mean(error), np.mean(errors), max(errors), np.mean(loss)
        cells = [f"{figure:.3f}" for figure in figures]
        common.row(task["name"], int(sum(wild)), int(sum(revived)), *cells, f"{np.mean(held):.0%}")
