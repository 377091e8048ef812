"""Impulse responses and variance decompositions of every draw, with pointwise credible bands."""

import numpy as np

from .._analysis.responses.bands import Bands, responder
from .._analysis.responses.slopes import ORTHOGONAL, PLAIN, SHARES
from .._analysis.responses.structural import Identify, Shocks, identified
from .._analysis.tails import check_level
from .._core.boundary import checked_count, checked_flag
from .draws import Draws

_MOST_NUMBERS = 250_000_000


def impulse_response(
    draws: Draws,
    steps: int,
    orthogonal: bool,
    cumulative: bool,
    levels: bool,
    level: float,
    identify: Identify | None,
) -> Bands:
    """See `Posterior.impulse_response`."""
    count, is_summed = checked_count("steps", steps) + 1, checked_flag("cumulative", cumulative)
    check_level(level)
    kind = ORTHOGONAL if checked_flag("orthogonal", orthogonal) or identify is not None else PLAIN
    psi = _of_each_draw(draws, kind, count, levels, identify)
    return _bands(psi.cumsum(axis=1) if is_summed else psi, level)


def variance_decomposition(
    draws: Draws, steps: int, levels: bool, level: float, identify: Identify | None
) -> Bands:
    """See `Posterior.variance_decomposition`."""
    check_level(level)
    count = checked_count("steps", steps, 1)
    return _bands(_of_each_draw(draws, SHARES, count, levels, identify), level)


def _of_each_draw(
    draws: Draws, kind: int, count: int, levels: bool, identify: Identify | None
) -> np.ndarray:
    """Return one `kind` of the response kernel's results, `(draws, count, m, m)`."""
    s, x = draws.model.structure, draws.plain
    if count > (most := _MOST_NUMBERS // (len(x) * s.m**2)):
        raise ValueError(f"steps must be below {most} for {len(x)} draws of {s.m} series")
    impact = np.zeros((len(x), s.m, s.m))
    if identify is not None:
        zeros = identified(draws.record, identify).zeros
        impact = np.stack([Shocks(s, one, zeros).impact for one in x])
    run, step = responder(draws.model, count, levels, x, impact)
    result = np.empty((len(x), count, s.m, s.m))
    for first in range(0, len(x), step):
        part = np.arange(first, min(first + step, len(x)))
        still = np.zeros_like(x[part]), np.zeros_like(impact[part])
        result[part] = run(part, *still)[0][:, kind, :count]
    return result


def _bands(values: np.ndarray, level: float) -> Bands:
    lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return Bands(values.mean(axis=0), values.std(axis=0, ddof=1), lower, upper)
