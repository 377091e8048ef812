"""The report on a posterior."""

import textwrap

import numpy as np

from .._analysis.text import WIDTH, Summary, aligned
from .convergence import bulk_ess, r_hat
from .draws import Draws

_FORMATS = ("#.6g", "#.4g", "#.6g", "#.6g", ".0f", ".3f")


def columns(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Return the columns of the table of parameters, from `(chains, draws, k)` values."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    return {
        "mean": draws.mean(axis=(0, 1)),
        "sd": draws.std(axis=(0, 1), ddof=1),
        "lower": lower,
        "upper": upper,
        "ess": bulk_ess(draws),
        "r_hat": r_hat(draws),
    }


def summarize(draws: Draws) -> Summary:
    """Return the whole report."""
    model, (chains, length, _), thin = draws.model, draws.by_chain.shape, draws.options.thin
    lines = [f"Posterior of {model.title}", "", *("    " + line for line in model.equations), ""]
    spacing = f", {thin} transitions apart" if thin != 1 else ""
    lines.append(
        f"Chains: {chains}   Draws per chain: {length}{spacing}   Divergences: {draws.divergences}"
    )
    if problems := draws.problems:
        lines += textwrap.wrap(" ".join(["Warning:", *problems]), WIDTH, subsequent_indent=" " * 9)
    cells = [["parameter", "mean", "sd", "2.5%", "97.5%", "ESS", "R-hat"]]
    for name, *row in zip(draws.names, *columns(draws.by_chain).values(), strict=True):
        cells.append([name, *map(format, row, _FORMATS)])
    return Summary("\n".join([*lines, "", *aligned(cells)]))
