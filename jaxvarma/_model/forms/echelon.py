"""The echelon form: the restrictions that identify a VARMA, from its Kronecker indices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._core.linalg import Numbers
from ..._core.params import checked_count
from .. import starts
from ..blocks import PAIR, Block, Declared
from ..lag_algebra import damp, radius
from ..starts import AR_START, MA_START, StartData, Starts, Term
from ..structure import Structure
from .base import Form, Specification, deviation, polynomial, refuse_seasons


@dataclass(frozen=True)
class Echelon(Specification):
    """The echelon form with these Kronecker `indices`, one for each series. Pass it as `order`.

        phi0 w(t) = sum phi_i w(t-i) + phi0 a(t) - sum theta_j a(t-j)

    Equation `k` has lags up to `indices[k]`, with Lütkepohl's pattern of zeros, and `phi0` is unit
    lower triangular. `fit.coef` has `phi0`, `phi` and `theta`; `fit.params` is the reduced form.

    Example:
        `jv.fit(y, jv.Echelon((1, 0)))`
    """

    indices: Sequence[int]

    def __post_init__(self) -> None:
        if np.ndim(self.indices) != 1 or len(self.indices) == 0:
            raise ValueError(f"Echelon needs an index for each series, not {self.indices!r}")
        indices = tuple(checked_count("each of Echelon's indices", k) for k in self.indices)
        object.__setattr__(self, "indices", indices)

    def _form(self, s: Structure, mean: bool | None) -> tuple[Form, dict[str, np.ndarray], str]:
        title, p = f"Echelon({','.join(map(str, self.indices))})", max(*self.indices, 1)
        refuse_seasons(s, title)
        if len(self.indices) != s.m:
            raise ValueError(f"{title} has {len(self.indices)} indices, for {s.m} series")
        ar, ma = free_entries(self.indices, p)
        held = {
            "phi0": np.where(ar[0], np.nan, np.eye(s.m)),
            "phi": np.where(ar[1:], np.nan, 0),
            "theta": np.where(ma, np.nan, 0),
        }
        s = replace(s, order=(p, 0, p), mean=mean is not False)
        return EchelonForm(s), held, title


def free_entries(indices: Sequence[int], p: int) -> tuple[np.ndarray, np.ndarray]:
    """Return which entries are free at the AR lags 0 to `p`, and at the MA lags 1 to `p`.

    With `n[k]` the indices, series `i` enters equation `k` at its last `min(n[k], n[i])` lags, or
    `min(n[k] + 1, n[i])` if `i` comes before `k`.
    """
    own, other = np.array(indices)[:, None], np.array(indices)[None]
    count = np.minimum(own + np.tri(len(indices), k=-1, dtype=int), other)
    lags = np.arange(p + 1)[:, None, None]
    is_within = np.broadcast_to(lags <= own, (p + 1, *count.shape))
    return is_within & (lags > own - count), is_within[1:]


@dataclass(frozen=True)
class EchelonForm(Form):
    """All the indices with one maximum share it: their zeros are fixed entries."""

    derived = ("phi", "theta")
    needs_its_lags = True

    @property
    def own(self) -> Declared:
        m, reduced = self.structure.m, self.structure.declared
        first = Block((m, m), PAIR, (1, -1), "coefficient")
        return {"phi0": first, "phi": reduced["phi"], "theta": reduced["theta"]}

    def derive(self, blocks: dict[str, Numbers]) -> dict[str, Numbers]:
        """Divide by `phi0 = I - N`, whose inverse is `(I + N)(I + N^2)(I + N^4)...`."""
        phi, theta = blocks["phi"], blocks["theta"]
        power = np.eye(self.structure.m) - blocks["phi0"]
        for _ in range((self.structure.m - 1).bit_length()):
            phi, theta, power = phi + power @ phi, theta + power @ theta, power @ power
        return {"phi": phi, "theta": theta}

    @property
    def lagged(self) -> tuple[str, ...]:
        return ("phi", "theta")

    @property
    def shrink_guesses(self) -> dict[str, float]:
        """The form has few coefficients, and needs its cross MA terms."""
        return {"own": 0.5, "cross": 0.3, "own_ma": 0.5, "cross_ma": 0.3}

    def starts(self, sample: StartData) -> Starts:
        return EchelonStarts(self, sample)

    @property
    def equations(self) -> list[str]:
        s = self.structure
        left, right = (polynomial(key, s.ar_degree, first="phi0") for key in self.derived)
        return [f"w(t) = {deviation(s)}{' - mu' * s.mean}", f"{left}w(t) = {right}a(t)"]


def regression_terms(form: Form, sample: StartData) -> list[Term]:
    """Return the regressors of `w(t)`: `w(t) - a(t)`, past `w` and past `-a`, with estimated `a`.

    Their coefficients are `I - phi0`, `phi` and `theta`.
    """
    w, shocks = sample.w, starts.estimated_shocks(form.structure, sample)
    lags = range(1, form.structure.ar_degree + 1)
    return [(w - shocks, 0), *((w, lag) for lag in lags), *((-shocks, lag) for lag in lags)]


class EchelonStarts(Starts):
    """Start 0 is the regression on estimated shocks, start 1 has no MA part, and the others are
    the reduced form's variations, cut to the pattern.
    """

    def __init__(self, form: EchelonForm, sample: StartData) -> None:
        self.form, self.sample = form, sample
        self.terms = regression_terms(form, sample)

    @cached_property
    def simplest(self) -> np.ndarray:
        fixed = self.sample.fixed
        return self._regression(np.where(self.form.mask("theta"), np.nan_to_num(fixed), fixed))

    def points(self, numbers: range, members: np.ndarray) -> np.ndarray:
        form, s = self.form, self.form.structure
        first = [
            self.simplest if i else self._regression(self.sample.fixed) for i in numbers if i < 2
        ]
        parts = [x[members] for x in first]
        if later := numbers[len(first) :]:
            reduced = starts.varied(s, self._reduced(self.simplest[members]), later)
            phi0 = np.tile(form.block(self.simplest[members], "phi0"), (len(later), 1, 1))
            own = {key: phi0[:, None] @ s.block(reduced, key) for key in form.derived}
            x = form.from_reduced(reduced, own | {"phi0": phi0})
            fixed = np.tile(self.sample.fixed[members], (len(later), 1))
            parts.append(self._damped(np.where(np.isnan(fixed), x, fixed), fixed))
        return np.concatenate(parts)

    @cached_property
    def reach(self) -> np.ndarray:
        return starts.reach(self.form.structure, self._reduced(self.simplest))

    def _regression(self, fixed: np.ndarray) -> np.ndarray:
        form, w, n = self.form, self.sample.w, self.sample.lengths
        m, p = form.structure.m, form.structure.ar_degree
        known = [np.eye(m) - form.block(fixed, "phi0")[:, None]]
        known += [form.block(fixed, key) for key in form.derived]
        wide = np.concatenate(known, axis=1).swapaxes(1, 2).reshape(len(w), m, -1)
        skipped = np.minimum(2 * p, n // 4)
        found, residuals = starts.regress(w, self.terms, wide, skipped, n)
        blocks = found.reshape(len(w), m, -1, m).swapaxes(1, 2)
        own = {"phi0": np.eye(m) - blocks[:, 0], "phi": blocks[:, 1:-p], "theta": blocks[:, -p:]}
        noise = {"sigma": starts.residual_covariance(residuals, n - skipped)}
        return self._damped(form.join(own | noise, (len(w),)), fixed)

    def _reduced(self, x: np.ndarray) -> np.ndarray:
        blocks = self.form.split(x)
        derived = self.form.derive(blocks | {"phi0": blocks["phi0"][:, None]})
        return self.form.structure.join(blocks | derived, (len(x),))

    def _damped(self, x: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Pull the roots inside. That keeps the zeros; other fixed values may need a few tries."""
        for key, target in (("phi", AR_START), ("theta", MA_START)):
            c, held = self.form.block(x, key), self.form.block(fixed, key)
            for attempt in range(20):
                size = radius(self.form.structure.block(self._reduced(x), key))
                if not (far := size > target * (1 + 1e-9)).any():
                    break
                smaller = damp(c[far], target / size[far] * 0.9**attempt)
                c[far] = np.where(np.isnan(held[far]), smaller, held[far])
        return x
