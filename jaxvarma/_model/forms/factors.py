"""The dynamic factor model: a few common factors, and noise of each series' own."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from ..._core.params import checked_count
from ..._core.sizes import LARGEST_FACTOR_STATE, MOST_FACTOR_SERIES, MOST_PARAMETERS
from ..blocks import Block, Declared
from ..lag_algebra import radius
from ..structure import LAG_KEYS, Structure
from .base import Form, Specification, polynomial, refuse_seasons


@dataclass(frozen=True)
class Factors(Specification):
    """A dynamic factor model with `k` factors, for up to 500 series. Pass it as `order`.

        y(t) = mu + loadings f(t) + e(t)

    The factors `f` are a VARMA(p, q) whose shocks have the identity as their covariance. Each
    `e[i]` is an independent AR(1), or white noise with `idiosyncratic=0`. `fit.coef` has `loadings`
    `(m, k)`, `phi`, `theta`, `mu`, and `rho` and `variance`, which describe `e`.

    Any rotation of the factors fits as well. So the first `k` rows of `loadings` are lower
    triangular with a positive diagonal, unless `fixed` holds loadings of its own.

    Example:
        `jv.fit(y, jv.Factors(k=2, p=1)).factors().mean`
    """

    k: int = 2
    p: int = 1
    q: int = 0
    idiosyncratic: int = 1

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            least = int(name == "k")
            object.__setattr__(self, name, checked_count(f"Factors' {name}", value, least))
        if self.idiosyncratic > 1:
            raise ValueError(
                "Factors' idiosyncratic must be 1 for AR(1) noise or 0 for white noise, not "
                f"{self.idiosyncratic}"
            )

    def _form(self, s: Structure, mean: bool | None) -> tuple[Form, dict[str, np.ndarray], str]:
        title = f"Factors(k={self.k}, p={self.p}, q={self.q}, idiosyncratic={self.idiosyncratic})"
        refuse_seasons(s, title)
        check_width(s.m)
        if self.k > s.m:
            raise ValueError(f"{title} has more factors than the {s.m} series")
        if s.shocks.varies:
            raise ValueError("volatility='garch' does not go with Factors")
        s = FactorStructure(
            s.m,
            (self.p, 0, self.q),
            mean=mean is not False,
            regressors=s.regressors,
            shocks=s.shocks,
            aggregation=s.aggregation,
            k=self.k,
            idiosyncratic=self.idiosyncratic,
        )
        if s.state_size > LARGEST_FACTOR_STATE:
            raise ValueError(
                f"{title} is too large: k times the longest lag, plus the number of weights in "
                f"aggregate, must be at most {LARGEST_FACTOR_STATE}"
            )
        if s.size > MOST_PARAMETERS:
            raise ValueError(f"{title} has {s.size} parameters, and the limit is {MOST_PARAMETERS}")
        return FactorForm(s), {}, title


def check_width(m: int) -> None:
    """Raise if there are more series than any model takes."""
    if m > MOST_FACTOR_SERIES:
        raise ValueError(
            f"y has {m} series, and the limit is {MOST_FACTOR_SERIES}. Time must run down the "
            "rows; for separate models of many series, use fit_many"
        )


def refuse_options(options: dict[str, object]) -> None:
    """Raise if any of these arguments of `fit` was given."""
    for name in (name for name, value in options.items() if value):
        raise ValueError(f"{name} does not go with Factors")


@dataclass(frozen=True)
class FactorStructure(Structure):
    """The vector of a factor model. It has no reduced form, so whatever asks for one is refused."""

    k: int = 1
    idiosyncratic: int = 1

    symmetric = None

    @cached_property
    def declared(self) -> Declared:
        m, k, (p, _, q) = self.m, self.k, self.order

        def lags(count: int, axis: str) -> Block:
            return Block((count, k, k), (axis, "factor", "factor"), (0, 0, 0), "coefficient")

        return {
            "loadings": Block((m, k), ("series", "factor"), (1, 0), "located"),
            "phi": lags(p, "ar_lag"),
            "theta": lags(q, "ma_lag"),
            "rho": Block((m * self.idiosyncratic,), ("series",), (0,), "coefficient"),
            "variance": Block((m,), ("series",), (2,), "covariance"),
            "mu": Block((m * self.mean,), ("series",), (1,), "located"),
            "beta": Block((m, self.regressors), ("series", "regressor"), (1, -1), "located"),
            **self.shocks.declared,
        }

    @property
    def process_size(self) -> int:
        return self.k * max(self.order[0], self.order[2] + 1)

    @property
    def state_size(self) -> int:
        weights = self.aggregation.weights
        return self.process_size + sum(len(weights[j]) for j in self.aggregation.columns)

    def block(self, x: Any, key: str) -> Any:
        return super().block(x, key) if key in self.shapes else self._refuse()

    def _refuse(self, *_: Any) -> NoReturn:
        raise ValueError(
            "this needs the coefficients of a VARMA of the series themselves, so it does not go "
            "with Factors; the factor model's own are in fit.coef"
        )

    process = multiplied = params = _refuse  # type: ignore[assignment]

    def check(self, x: np.ndarray, argument: str) -> None:
        """Raise if a vector, NaN where silent, is outside the model."""
        if (self.block(x, "variance") <= 0).any():
            raise ValueError(f"{argument} has a variance that is not positive")
        if (np.abs(self.block(x, "rho")) >= 1).any():
            raise ValueError(f"{argument} has a rho that is not between -1 and 1")
        if np.isfinite(phi := self.block(x, "phi")).all() and radius(phi) >= 1:
            raise ValueError(f"{argument} has a phi that is not stationary")
        self.shocks.check(x, argument + " must hold {} {}")

    @cached_property
    def above_diagonal(self) -> np.ndarray:
        """Which entries of the vector the usual normalisation holds at zero."""
        return self.join({"loadings": 1 - np.tri(self.m, self.k)}) > 0

    def normalised(self, fixed: np.ndarray) -> np.ndarray:
        """Check what the user holds, and add those zeros unless it includes loadings."""
        self.check(fixed, "fixed")
        is_silent = np.isnan(self.block(fixed, "loadings")).all()
        return np.where(self.above_diagonal & is_silent, 0, fixed)


@dataclass(frozen=True)
class FactorForm(Form):
    """The form of a `FactorStructure`, whose vector is its own."""

    structure: FactorStructure

    symmetric, can_shrink = None, False

    @property
    def equations(self) -> list[str]:
        s, (p, _, q) = self.structure, self.structure.order
        level = "mu + " * s.mean + "beta x(t) + " * bool(s.regressors)
        return [
            f"y(t) = {level}loadings f(t) + e(t)",
            f"{polynomial('phi', p)}f(t) = {polynomial('theta', q)}a(t),   cov(a) = I",
            f"e(t) = {'rho e(t-1) + ' * s.idiosyncratic}u(t),   cov(u) = diag(variance)",
        ]

    def starts(self, sample: Any) -> NoReturn:
        raise ValueError("only fit, fit_many and backtest can estimate Factors")

    @cached_property
    def dynamics(self) -> slice:
        first = min(self.slices[key].start for key in LAG_KEYS if key in self.slices)
        return slice(first, self.slices["rho"].stop)
