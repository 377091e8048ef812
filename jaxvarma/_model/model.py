"""The one description of a model, which the search, the errors, the summary and saving share."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._core.linalg import Numbers
from .forms.base import Form, Specification
from .shrinkage import GROUPS, Shrinkage
from .structure import MA_KEYS, Structure


@dataclass(frozen=True, eq=False)
class Model:
    """A parameterisation, with all that changes no shape: names, restrictions and a prior."""

    specification: Specification
    form: Form  # the one that this specification takes for these data
    name: str  # such as `VARMA(1,1)`
    hidden: np.ndarray  # which entries are no parameters, but only the way that the form is stored
    fixed: np.ndarray  # the form's vector, NaN where free
    series: tuple[str, ...]
    regressors: tuple[str, ...] = ()
    mean: bool | None = None  # as the user gave it
    method: str = "auto"
    truncate: float | None = None
    shrinkage: Shrinkage | None = None
    family: str = "varma"  # the package in `_families` that estimates, filters and forecasts it

    @property
    def order(self) -> tuple[int, int | tuple[int, ...], int]:
        """`(p, d, q)`, with a `d` for each series if the user gave that."""
        p, d, q = self.structure.order
        return p, getattr(self.specification, "d", d), q

    @property
    def structure(self) -> Structure:
        return self.form.structure

    @cached_property
    def free(self) -> np.ndarray:
        return np.isnan(self.fixed)

    def shrunk(self, shrinkage: Shrinkage) -> "Model":
        """Return the model with this prior. What it gives no spread is held at zero."""
        held = self.free & shrinkage.ruled_out(self.form)
        return replace(self, fixed=np.where(held, 0, self.fixed), shrinkage=shrinkage)

    @property
    def groups(self) -> tuple[str, ...]:
        """The names of the scales of the shrinkage prior; none without one."""
        return GROUPS if self.shrinkage else ()

    @cached_property
    def is_shrunk(self) -> np.ndarray:
        """Which entries are lag coefficients under that prior."""
        return self.form.mask(*self.form.lagged) & bool(self.shrinkage)

    @cached_property
    def known(self) -> np.ndarray:
        """The reduced form, NaN where the search can change it."""
        return self.form.known(self.fixed)

    def varies(self, key: str) -> np.ndarray:
        """Return which entries of a block of the reduced form the search can change."""
        return np.isnan(self.structure.block(self.known, key))

    @cached_property
    def names(self) -> list[str]:
        """The label of every entry, fixed ones included."""
        return self.form.labels(*self._spelled)

    @cached_property
    def _spelled(self) -> list[Sequence[str]]:
        """The series and the regressors as labels have them.

        If commas in the names would give two entries one label, all names are put in quotes.
        """
        names: list[Sequence[str]] = [self.series, self.regressors]
        pairs = ([f"{a},{b}" for a in self.series for b in others] for others in names)
        if all(len(set(labels)) == len(labels) for labels in pairs):
            return names
        return [[repr(name) for name in own] for own in names]

    @property
    def aggregate(self) -> dict[str, tuple[float, ...]]:
        """The weights of the series that are seen only as sums."""
        aggregation = self.structure.aggregation
        return {self.series[j]: aggregation.weights[j] for j in aggregation.columns}

    @property
    def title(self) -> str:
        """The model's name, such as `VARIMA(0,1,1)(0,1,1)[12] of 2 series`."""
        m = len(self.series)
        return self.name + (f" of {m} series" if m > 1 else "")

    @property
    def equations(self) -> list[str]:
        """The model written out, with the minus sign of `theta`."""
        *earlier, last = self.form.equations
        if self.structure.integration == "diagonal":
            earlier[0] += f",   D = diag{self.order[1]}"
        if "sigma" not in self.structure.keys:  # A factor model states its own covariances.
            return [*earlier, last] + ["one-step errors ~ t(df)"] * ("df" in self.structure.keys)
        dist, *more = self.structure.shocks.formulas
        return [*earlier, f"{last},   {dist}", *more]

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
        if self.shrinkage:
            return False  # A mirror image has another prior.
        if "theta" in self.form.derived or not self.varies("sigma").all():
            return False
        if s.m > 1 and len(set(MA_KEYS) & set(s.keys)) > 1:
            return False  # Matrix factors do not commute, so the outer one has no mirror image.
        for key in set(MA_KEYS) & set(s.keys):
            block = s.block(self.known, key)
            free_lags = int(np.isnan(block).all(axis=(1, 2)).sum())
            if (block[free_lags:] != 0).any():
                return False
        return True

    def coefficients(self, x: Numbers) -> dict[str, Numbers]:
        """Return the blocks of the form's vectors that users see."""
        blocks = self.form.split(x).items()
        return {key: v for key, v in blocks if key != "integration" or key in self.form.own}

    def vector(self, blocks: Mapping[str, ArrayLike], argument: str) -> np.ndarray:
        """Return the vector that arrays and single named entries describe, NaN where silent."""
        form = self.form
        x = np.full(form.size, np.nan)
        for key, value in sorted(blocks.items(), key=lambda item: item[0] not in form.shapes):
            label = f"{argument}[{key!r}]"
            try:
                array = np.array(value, float)
            except (TypeError, ValueError):
                raise ValueError(f"{label} must hold numbers, not {value!r}") from None
            if np.isinf(array).any():
                raise ValueError(f"{label} holds an infinity")
            if key in form.keys:
                x[form.slices[key]] = self._flat_block(key, array, label)
            elif key not in form.shapes or array.size:
                place = self._place(key, argument)
                if array.size != 1:
                    raise ValueError(f"{label} must be one number, not shape {array.shape}")
                x[place] = array.item()
        return x

    def _flat_block(self, key: str, array: np.ndarray, label: str) -> np.ndarray:
        shape = self.form.shapes[key]
        if array.ndim == 0 and key != self.form.symmetric:
            array = np.full(shape, array)
        if array.squeeze().shape != tuple(size for size in shape if size != 1):
            raise ValueError(f"{label} has shape {array.shape}, but the model needs {shape}")
        if key != self.form.symmetric:
            return array.ravel()
        array = array.reshape(shape)
        if (np.abs(array - array.T) > 1e-8 * np.abs(array)).any():
            raise ValueError(f"{label} is not symmetric")
        return np.fmax(array, array.T)[self.form.triangle]

    def _place(self, name: str, argument: str) -> int:
        places = {label: i for i, label in enumerate(self.names)}
        if self.form.symmetric:
            first, series = self.form.slices["sigma"].start, self._spelled[0]
            for (i, j), place in np.ndenumerate(self.form.mirror):
                places[f"sigma[{series[i]},{series[j]}]"] = first + int(place)
        for spelling in (name, str(name).replace(", ", ",")):
            if spelling in places:
                return places[spelling]
        near = difflib.get_close_matches(str(name), self.names, 1, 0)
        raise ValueError(
            f"unknown name {name!r} in {argument}: the model has the arrays "
            f"{', '.join(self.form.keys)}, and entries such as {near[0]!r}"
        )
