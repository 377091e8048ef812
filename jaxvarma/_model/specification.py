"""From the arguments of `fit` to a checked `Model`."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from .._core.boundary import checked_choice, checked_count
from .._core.likelihood import METHODS, check_truncate
from .forms.varma import Varma
from .model import Model
from .structure import Structure

MOST_SERIES = 50
MOST_PARAMETERS = 8000
LARGEST_STATE = 2000
# Equal models share one object, so that its tables are computed once.
_shared_structure, plain_form = lru_cache(maxsize=64)(Structure), lru_cache(maxsize=64)(Varma)


def specify(
    series: tuple[str, ...],
    regressors: tuple[str, ...],
    order: Sequence[int],
    seasonal_order: Sequence[int] | None = None,
    mean: bool | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    cov: str = "full",
    method: str = "auto",
    truncate: float | None = None,
) -> Model:
    """Check the model arguments of `fit`, and return the `Model`."""
    checked_choice("cov", cov, ("full", "diagonal"))
    checked_choice("method", method, METHODS)
    check_truncate(truncate)
    structure = specify_structure(len(series), len(regressors), order, seasonal_order, mean)
    check_limits(structure)
    form = plain_form(structure)
    if not isinstance(fixed, Mapping | None):
        raise ValueError(f"fixed must be a dict, such as {{'phi1[y2,y1]': 0.0}}, not {fixed!r}")
    values = np.full(form.size, np.nan)
    if fixed:
        values = Model(form, values, series, regressors).vector(fixed, "fixed")
    sigma, crossed = values[form.slices["sigma"]], np.not_equal(*structure.triangle)
    if (sigma[~crossed] <= 0).any():
        raise ValueError("fixed gives sigma a variance that is not positive")
    if cov == "diagonal":
        if np.nan_to_num(sigma[crossed]).any():
            raise ValueError("fixed gives sigma a covariance, but cov='diagonal' makes it zero")
        sigma[crossed] = 0
    tolerance = None if truncate is None else float(truncate)
    return Model(form, values, series, regressors, method, tolerance)


def specify_structure(
    m: int,
    regressors: int,
    order: Sequence[int],
    seasonal_order: Sequence[int] | None,
    mean: bool | None,
) -> Structure:
    """Check the orders, and return the `Structure`."""
    if np.shape(order) not in ((2,), (3,)):
        raise ValueError(f"order must be (p, q) or (p, d, q), not {order!r}")
    full = (order[0], 0, order[1]) if len(order) == 2 else order
    p, d, q = (checked_count(f"order's {name}", n) for name, n in zip("pdq", full, strict=True))
    seasonal = (0, 0, 0, 1)
    if seasonal_order is not None:
        if np.shape(seasonal_order) != (4,):
            raise ValueError(f"seasonal_order must be (P, D, Q, s), not {seasonal_order!r}")
        pairs = zip("PDQs", seasonal_order, strict=True)
        P, D, Q, s = (checked_count(f"seasonal_order's {name}", n) for name, n in pairs)
        if P + D + Q:
            seasonal = (P, D, Q, checked_count("seasonal_order's period s", s, 2))
    if not isinstance(mean, bool | np.bool_ | None):
        raise ValueError(f"mean must be True, False or None, not {mean!r}")
    has_mean = d + seasonal[1] == 0 if mean is None else bool(mean)
    return _shared_structure(m, (p, d, q), seasonal, has_mean, regressors)


def check_limits(structure: Structure) -> None:
    """Refuse a model whose matrices would not fit in an ordinary machine's memory."""
    m, (_, d, _), (_, seasonal_d, _, period) = (
        structure.m,
        structure.order,
        structure.seasonal_order,
    )
    if m > MOST_SERIES:
        raise ValueError(
            f"y has {m} series, and the limit is {MOST_SERIES}. Time must run down the rows; "
            "for separate models of many series, use fit_many"
        )
    if d + seasonal_d * period > LARGEST_STATE or structure.state_size > LARGEST_STATE:
        raise ValueError(
            f"the orders are too large: the number of series times the longest lag, seasons and "
            f"differences included, must be at most {LARGEST_STATE}"
        )
    if structure.size > MOST_PARAMETERS:
        raise ValueError(
            f"the model has {structure.size} parameters, and the limit is {MOST_PARAMETERS}"
        )
