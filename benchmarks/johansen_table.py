"""Make the table behind the p-values of `cointegration_test`, in about three minutes.

`python -m benchmarks.johansen_table` overwrites `jaxvarma/_analysis/limits.json`.

The table holds square roots of quantiles, which are nearly straight in the normal score `z` of the
probability. The first dimensions have a row each. The others share a surface in `d` and `z`,
fitted by generalised least squares, whose chi-square should be near its degrees of freedom.
"""

import json
from pathlib import Path

import numpy as np
import scipy.linalg
from scipy.stats import norm

from .johansen_limits import STATISTICS, TRENDS, draw

TABLE = Path(__file__).parents[1] / "jaxvarma" / "_analysis" / "limits.json"
SCORES = np.arange(-12, 17) / 4
# Dimensions, draws, and terms of the expansion
RUNS = [
    ((1, 2, 3), 3_000_000, 72),
    ((4, 5, 6), 800_000, 96),
    ((8, 10, 13), 200_000, 160),
    ((18, 25), 50_000, 300),
    ((35, 50), 15_000, 600),
]
TABULATED = 3  # dimensions
LEAST_BEYOND = 20  # draws past a quantile, for the surface to use it
# For each power of z, the powers of d. The trace is near 2 d^2 with a spread of order d. The
# largest eigenvalue grows like d with a spread of order d^(1/3), as in other random matrices.
POWERS = {
    "trace": [(1, 0, -1, -2), (0, -1, -2), (-1, -2), (-1, -2), (-2,)],
    "max_eigenvalue": [
        (1 / 2, -1 / 6, -1 / 2, -5 / 6, -3 / 2),
        (-1 / 6, -5 / 6, -3 / 2),
        (-1 / 6, -5 / 6),
        (-1 / 6, -5 / 6),
        (-5 / 6,),
    ],
}


def simulate():
    """Return, by dimension, the count of draws and `(trends, statistics, scores)` roots."""
    found = {}
    for dimensions, count, terms in RUNS:
        draws = draw(np.random.default_rng(dimensions), dimensions, count, terms)
        for j, d in enumerate(dimensions):
            quantiles = np.quantile(draws[:, :, j], norm.cdf(SCORES), axis=-1)
            found[d] = count, np.sqrt(np.moveaxis(quantiles, 0, -1))
    return found


def whitened(d, count, roots, exponents):
    """Return one dimension's design, then its roots as a last column, with unit errors."""
    is_known = count * norm.sf(np.abs(SCORES)) >= LEAST_BEYOND
    z, roots = SCORES[is_known], roots[is_known]
    below = norm.cdf(z)
    per_probability = np.polyval(np.polyder(np.polyfit(z, roots, 3)), z) / norm.pdf(z)
    bridge = np.minimum.outer(below, below) - np.outer(below, below)
    factor = np.linalg.cholesky(bridge * np.outer(per_probability, per_probability) / count)
    columns = [d**of_d * z**of_z for of_d, of_z in exponents]
    return scipy.linalg.solve_triangular(factor, np.column_stack([*columns, roots]), lower=True)


def entry(found, i, j):
    """Return the table's entry for trend `i` and statistic `j`, and print how well it fits."""
    exponents = [(of_d, of_z) for of_z, each in enumerate(POWERS[STATISTICS[j]]) for of_d in each]
    rows = np.vstack(
        [
            whitened(float(d), count, roots[i, j], exponents)
            for d, (count, roots) in found.items()
            if d > TABULATED
        ]
    )
    weights, (misfit,), *_ = np.linalg.lstsq(rows[:, :-1], rows[:, -1])
    print(f"{TRENDS[i]}, {STATISTICS[j]}: chi-square {misfit:.0f} on {len(rows) - len(weights)} df")
    return {
        "rows": [found[d][1][i, j].round(4).tolist() for d in range(1, TABULATED + 1)],
        "surface": [
            [round(weight, 7), round(of_d, 7), of_z]
            for weight, (of_d, of_z) in zip(weights.tolist(), exponents, strict=True)
        ],
    }


def write(found):
    table = {"scores": SCORES.tolist()}
    for i, trend in enumerate(TRENDS):
        for j, statistic in enumerate(STATISTICS):
            table[f"{trend} {statistic}"] = entry(found, i, j)
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items()]
    TABLE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(simulate())
