"""What users pass as `order`, and the parameterisation that it has once the data are known."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.linalg import Numbers
from ..blocks import Blocks, Declared
from ..starts import RegressionStarts, StartData, Starts
from ..structure import AR_KEYS, LAG_KEYS, MA_KEYS, Structure


@dataclass(frozen=True)
class Form(Blocks):
    """A parameterisation: a map from its own vector to that of the reduced form, `structure`.

    The vector holds the form's `own` blocks, from which it computes the `derived` blocks of the
    reduced form; then all the other blocks of that, which it shares. A form sets shapes, and so
    is compiled for. Anything that may differ without a compilation belongs in `fixed`.
    """

    structure: Structure

    derived: ClassVar[tuple[str, ...]] = ()
    can_shrink: ClassVar[bool] = True
    # The least curvature that the search assumes in any direction, with each entry's own at 1.
    redundancy: ClassVar[float] = 1e-13
    needs_its_lags: ClassVar[bool] = False  # whether other parameters mean nothing without them
    in_levels: ClassVar[bool] = False  # whether responses describe `y` itself by default

    @property
    def own(self) -> Declared:
        """The form's own blocks."""
        return {}

    def derive(self, blocks: dict[str, Numbers]) -> dict[str, Numbers]:
        """Return the `derived` blocks, from all the blocks of one vector."""
        return {}

    def completed(self, x: np.ndarray) -> np.ndarray:
        """Fill in any entries that follow from the others, and that the search holds at zero."""
        return x

    def objection(self, x: np.ndarray, cov: np.ndarray | None, series: Sequence[str]) -> str | None:
        """Say why the form does not suit a search vector of this covariance, if it does not."""
        return None

    @abc.abstractmethod
    def starts(self, sample: StartData) -> Starts:
        """Return where to begin the search."""

    @property
    @abc.abstractmethod
    def equations(self) -> list[str]:
        """The model written out in terms of `y(t)`, for the shocks `a(t)`."""

    @cached_property
    def shared(self) -> Declared:
        """The blocks that go into the reduced form as they are."""
        return {key: b for key, b in self.structure.declared.items() if key not in self.derived}

    @cached_property
    def declared(self) -> Declared:
        return self.own | self.shared

    @property
    def lagged(self) -> tuple[str, ...]:
        """The blocks of lag coefficients, which `shrink` puts its prior on."""
        return self.factors

    @property
    def shrink_guesses(self) -> dict[str, float]:
        """Scales of that prior to start from, where the usual ones do not suit the form."""
        return {}

    def described(self, sample: StartData) -> np.ndarray:
        """Return the series that the `lagged` coefficients multiply."""
        return sample.w

    @property
    def is_reduced(self) -> bool:
        """Whether the form's vector is that of the reduced form."""
        return not self.derived

    @cached_property
    def factors(self) -> tuple[str, ...]:
        """The lag polynomials that the form shares."""
        return tuple(key for key in self.structure.factors if key in self.shared)

    @cached_property
    def dynamics(self) -> slice:
        """The entries that say how the series depend on their past."""
        keys = (key for key in (*self.own, *LAG_KEYS) if key in self.shapes)
        return slice(max(self.slices[key].stop for key in keys))

    def reduced(self, x: Array) -> Array:
        """Return the reduced form of one JAX vector."""
        if self.is_reduced:
            return x
        s = self.structure
        found = self.derive({key: self.block(x, key) for key in self.shapes})
        if "sigma" in found:
            found["sigma"] = s.stored(found["sigma"])
        parts = [x[self.slices[key]] if key in self.shared else found[key] for key in s.keys]
        return jnp.concatenate([part.ravel() for part in parts])

    def from_reduced(self, reduced: np.ndarray, own: dict[str, np.ndarray]) -> np.ndarray:
        """Return vectors with the `own` blocks given, and the shared ones of `reduced`."""
        x = self.join(own, reduced.shape[:-1])
        for key in self.shared:
            x[..., self.slices[key]] = reduced[..., self.structure.slices[key]]
        return x

    def known(self, fixed: np.ndarray) -> np.ndarray:
        """Return the entries of the reduced form that `fixed` settles; NaN for the others."""
        reduced = np.full(self.structure.size, np.nan)
        for key in self.shared:
            reduced[self.structure.slices[key]] = fixed[self.slices[key]]
        return reduced

    def labels(self, series: Sequence[str], regressors: Sequence[str]) -> list[str]:
        """Return the label of every entry of the vector."""
        labels = []
        for key in self.keys:
            name = "d" if key == "integration" and key in self.shared else key
            own = np.array(self.declared[key].labels(name, series, regressors), object)
            if key == self.symmetric:
                own = self.stored(own.reshape(-1, len(series)))
            labels += list(own)
        return labels


class Specification(abc.ABC):
    """What `fit` takes as an `order`. Each kind is a dataclass, whose fields are what is saved."""

    @abc.abstractmethod
    def _form(self, s: Structure, mean: bool | None) -> tuple[Form, dict[str, np.ndarray], str]:
        """Return the form, its blocks with entries that are no parameters, and the model's name.

        Those blocks are NaN at the parameters. `s` has the size of the data and the other arguments
        of `fit`; this method sets its order, its mean and any integration. Raises if `s` or the
        user's `mean` does not suit the form.
        """


def refuse_seasons(s: Structure, form: str) -> None:
    """Raise if there is a `seasonal_order`, for a `form` that takes none."""
    if s.seasons:
        raise ValueError(f"seasonal_order does not go with {form}: put seasonal dummies in exog")


def deviation(s: Structure) -> str:
    """Write out `y(t)`, less any regression, and differenced at the lags of `s`."""
    level = "y(t) - beta x(t)" if s.regressors else "y(t)"
    differences = "".join(f"(1 - B^{lag})".replace("^1)", ")") for lag in s.lags)
    differences = ("(I - D B)" if s.integration == "diagonal" else "") + differences
    if not differences:
        return level
    return f"{differences} ({level})" if s.regressors else f"{differences} {level}"


def polynomial(key: str, lags: int, spacing: int = 1, first: str = "I") -> str:
    """Write out a lag polynomial, such as `(I - phi1 B - phi2 B^2) `; nothing if it is `I`."""
    terms = [f"{key}{j} B^{j * spacing}".removesuffix("^1") for j in range(1, lags + 1)]
    shown = terms if len(terms) < 4 else [terms[0], "...", terms[-1]]
    return f"({' - '.join([first, *shown])}) " if terms else ""


@dataclass(frozen=True)
class Varma(Form):
    """A VARMA with any differencing and seasonal factors. It shares every block."""

    def starts(self, sample: StartData) -> Starts:
        return RegressionStarts(self.structure, sample)

    @property
    def equations(self) -> list[str]:
        s = self.structure
        left, right = (
            "".join(polynomial(key, s.shapes[key][0], s.spacing(key)) for key in keys)
            for keys in (AR_KEYS, MA_KEYS)
        )
        return [f"w(t) = {deviation(s)}{' - mu' * s.mean}", f"{left}w(t) = {right}a(t)"]


_shared_form = lru_cache(maxsize=64)(Varma)  # so that equal models compute their tables once


@dataclass(frozen=True)
class Orders(Specification):
    """`d` is a number of differences, or says of each series whether it is differenced once."""

    p: int
    d: int | tuple[int, ...]
    q: int

    def _form(self, s: Structure, mean: bool | None) -> tuple[Form, dict[str, np.ndarray], str]:
        has_mean = np.equal(self.d, 0) & (not any(season.D for season in s.seasons))
        has_mean = has_mean if mean is None else np.bool_(mean)
        if isinstance(self.d, int):
            order = (self.p, self.d, self.q)
            s, held = replace(s, order=order, mean=bool(has_mean)), {}
        else:
            if len(self.d) != s.m:
                raise ValueError(f"order's d has {len(self.d)} entries, for {s.m} series")
            s = replace(s, order=(self.p, 0, self.q), mean=True, integration="diagonal")
            held = {"integration": np.array(self.d), "mu": np.where(has_mean, np.nan, 0)}
        return _shared_form(s), held, self._title(s)

    def _title(self, s: Structure) -> str:
        if not s.stationary:
            return f"{'V' * (s.m > 1)}AR({self.p}) in levels"
        orders = (self.p, self.d, self.q) if s.lost else (self.p, self.q)
        name = ("V" if s.m > 1 else "") + ("ARIMA" if s.lost else "ARMA")
        name += str(orders).replace(" ", "")
        return name + "".join(f"({P},{D},{Q})[{n}]" for P, D, Q, n in s.seasons if n > 1)
