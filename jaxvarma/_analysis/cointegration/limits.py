"""Tail probabilities of the limiting distributions, from the table in `limits.json`.

`benchmarks/johansen_table.py` makes the table. For each trend and statistic it gives the square
roots of the quantiles at the normal `scores`: as `rows` for the first dimensions `d`, and for the
rest as a `surface`, whose term `(weight, a, b)` is `weight * d^a * score^b`.
"""

import functools
import json
import math
from importlib import resources
from typing import Any

import numpy as np

SMALLEST_SIMULATED = 1e-4  # p-value
_LAST_KNOTS = 5  # set the slope beyond the table


@functools.cache
def _table() -> dict[str, Any]:
    return json.loads(resources.files(__package__).joinpath("limits.json").read_text("utf-8"))


def upper_tail(value: float, statistic: str, trend: str, dimension: int) -> float:
    """Return the chance that `statistic` exceeds `value`, with `dimension` common trends.

    Beyond the table the score goes on straight in the root of `value`: an exponential tail.
    """
    scores, root = np.array(_table()["scores"]), math.sqrt(value)
    roots = _root_quantiles(_table()[f"{trend} {statistic}"], dimension, scores)
    if root < roots[0]:
        return float(np.interp(root, [0, roots[0]], [1, _normal_tail(scores[0])]))
    slope = (scores[-1] - scores[-_LAST_KNOTS]) / (roots[-1] - roots[-_LAST_KNOTS])
    return _normal_tail(np.interp(root, roots, scores) + slope * max(root - roots[-1], 0))


def _normal_tail(score: float) -> float:
    return math.erfc(score / math.sqrt(2)) / 2


def _root_quantiles(entry: dict[str, Any], dimension: int, scores: np.ndarray) -> np.ndarray:
    if dimension <= len(entry["rows"]):
        return np.array(entry["rows"][dimension - 1])
    return np.sum([weight * dimension**a * scores**b for weight, a, b in entry["surface"]], axis=0)
