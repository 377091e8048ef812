"""A model as the user specifies it: orders, fixed entries, names and kind of likelihood."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from .._core.boundary import checked_choice, checked_count
from .._core.likelihood import METHODS, check_truncate
from .._core.params import Params
from .lag_algebra import multiply
from .structure import AR_KEYS, MA_KEYS, Structure

MOST_SERIES = 50
MOST_PARAMETERS = 8000
LARGEST_STATE = 2000
_shared_structure = lru_cache(maxsize=64)(Structure)  # so that its tables are computed once


@dataclass(frozen=True, eq=False)
class Model:
    """A `Structure` with its labels and restrictions. Every fit goes through one."""

    structure: Structure
    fixed: np.ndarray  # the vector, NaN where free
    series: tuple[str, ...]
    regressors: tuple[str, ...] = ()
    method: str = "auto"
    truncate: float | None = None

    @cached_property
    def free(self) -> np.ndarray:
        return np.isnan(self.fixed)

    @cached_property
    def names(self) -> list[str]:
        """The label of every entry, fixed ones included."""
        return self.structure.names(self.series, self.regressors)

    @cached_property
    def mirrorable(self) -> bool:
        """Whether reflecting an MA root in the circle keeps the likelihood and the restrictions.

        Then the circle is only a ridge, and the search may cross it.
        """
        s = self.structure
        if self.method == "conditional":
            return False
        if s.ma_degree == 0:
            return True
        if not self.free[s.slices["sigma"]].all() or (s.m > 1 and set(MA_KEYS) <= set(s.keys)):
            return False  # Matrix factors do not commute, so the outer one has no mirror image.
        for key in MA_KEYS:
            block = s.block(self.fixed, key)
            free_lags = int(np.isnan(block).all(axis=(1, 2)).sum())
            if (block[free_lags:] != 0).any():
                return False
        return True

    def params(self, x: np.ndarray) -> Params:
        """Return the vector `x` as NumPy `Params`, with the seasonal factors multiplied out."""
        s = self.structure
        phi, theta = (
            multiply(s.block(x, regular), s.block(x, seasonal), s.period)
            for regular, seasonal in (AR_KEYS, MA_KEYS)
        )
        mu = s.block(x, "mu").copy() if s.mean else np.zeros(s.m)
        return Params._make([phi, theta, s.block(x, "sigma"), mu])

    def vector(self, blocks: Mapping[str, Any], argument: str) -> np.ndarray:
        """Return the vector that arrays and single named entries describe, NaN where silent."""
        s = self.structure
        x = np.full(s.size, np.nan)
        for key, value in sorted(blocks.items(), key=lambda item: item[0] not in s.shapes):
            label = f"{argument}[{key!r}]"
            try:
                array = np.array(value, float)
            except (TypeError, ValueError):
                raise ValueError(f"{label} must hold numbers, not {value!r}") from None
            if np.isinf(array).any():
                raise ValueError(f"{label} holds an infinity")
            if key in s.keys:
                x[s.slices[key]] = self._flat_block(key, array, label)
            elif key not in s.shapes or array.size:
                place = self._place(key, argument)
                if array.size != 1:
                    raise ValueError(f"{label} must be one number, not shape {array.shape}")
                x[place] = array.item()
        return x

    def _flat_block(self, key: str, array: np.ndarray, label: str) -> np.ndarray:
        shape = self.structure.shapes[key]
        if array.ndim == 0 and key != "sigma":
            array = np.full(shape, array)
        if array.squeeze().shape != tuple(size for size in shape if size != 1):
            raise ValueError(f"{label} has shape {array.shape}, but the model needs {shape}")
        if key != "sigma":
            return array.ravel()
        array = array.reshape(shape)
        if (np.abs(array - array.T) > 1e-8 * np.abs(array)).any():
            raise ValueError(f"{label} is not symmetric")
        return np.fmax(array, array.T)[self.structure.triangle]

    def _place(self, name: str, argument: str) -> int:
        places = {label: i for i, label in enumerate(self.names)}
        first = self.structure.slices["sigma"].start
        for (i, j), place in np.ndenumerate(self.structure.mirror):
            places[f"sigma[{self.series[i]},{self.series[j]}]"] = first + int(place)
        for spelling in (name, str(name).replace(", ", ",")):
            if spelling in places:
                return places[spelling]
        near = difflib.get_close_matches(str(name), self.names, 1, 0)
        raise ValueError(
            f"unknown name {name!r} in {argument}: the model has the arrays "
            f"{', '.join(self.structure.keys)}, and entries such as {near[0]!r}"
        )


def specify(
    series: tuple[str, ...],
    regressors: tuple[str, ...],
    order: Any,
    seasonal_order: Any = None,
    mean: bool | None = None,
    fixed: Mapping[str, Any] | None = None,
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
    if not isinstance(fixed, Mapping | None):
        raise ValueError(f"fixed must be a dict, such as {{'phi1[y2,y1]': 0.0}}, not {fixed!r}")
    values = np.full(structure.size, np.nan)
    if fixed:
        values = Model(structure, values, series, regressors).vector(fixed, "fixed")
    sigma, crossed = values[structure.slices["sigma"]], np.not_equal(*structure.triangle)
    if (sigma[~crossed] <= 0).any():
        raise ValueError("fixed gives sigma a variance that is not positive")
    if cov == "diagonal":
        if np.nan_to_num(sigma[crossed]).any():
            raise ValueError("fixed gives sigma a covariance, but cov='diagonal' makes it zero")
        sigma[crossed] = 0
    tolerance = None if truncate is None else float(truncate)
    return Model(structure, values, series, regressors, method, tolerance)


def specify_structure(
    m: int, regressors: int, order: Any, seasonal_order: Any, mean: bool | None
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
