"""A batch of series made ready for the search, with the means to run kernels on it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..._data.series import Series
from ..._model.model import Model
from ..._model.starts.base import StartData
from ..._model.structure import LAG_KEYS, Structure
from ..._model.widening import Widening
from ..._runtime.compiler import LARGEST_FUSED, Effort
from ..._runtime.jobs import Runner
from ..._runtime.repetition import add_work
from .coordinates import Coordinates
from .plan import Data, Plan, plain_vector

_EVALUATIONS_PER_JOB = 30  # roughly
_BRIEF_SECONDS = 1e-3  # for a pass along every parameter
_UNOPTIMISED = 8  # times slower, roughly
Kernel = Callable[..., tuple[Array, ...]]


class General(NamedTuple):
    """The same problem, as the program of a wider model takes it."""

    plan: Plan
    data: Data[np.ndarray]
    widening: Widening


@dataclass
class Allowance:
    """The work that a problem may still do in NumPy, before it is compiled after all."""

    plan: Plan
    arrays: list[np.ndarray]  # `w`, `design` and `extra`
    evaluations: float
    seconds: float  # for each


@dataclass(frozen=True)
class Problem:
    """Members that share one compiled likelihood. Arrays lead with the member."""

    model: Model
    series: Series
    plan: Plan
    data: Data[np.ndarray]
    coordinates: Coordinates
    jacobian: np.ndarray  # what scaling adds to the log-likelihood
    sample: StartData
    vectorize: bool
    quick: bool = False  # Compiling would cost more than running, so nothing is optimised.
    general: General | None = None
    is_new: bool = False  # Its kind has not been repeated, so no second program is worth its time.
    kind: int | None = None  # under which its work counts towards a program of its own
    allowance: Allowance | None = None

    @property
    def structure(self) -> Structure:
        return self.model.structure

    @property
    def lengths(self) -> np.ndarray:
        """The number of rows after differencing."""
        return self.data.length

    @cached_property
    def members(self) -> np.ndarray:
        return np.arange(len(self.lengths))

    def plain(self, x: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return the plain vectors of the scaled data, from these members' search vectors."""
        return x if self.model.form.is_plain else self._mapped(x, members)[0]

    def plain_in_units(self, x: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the plain vectors in the user's units, and their Jacobians in the form's own.

        A plain form has no need of a Jacobian, and gets an empty one.
        """
        form, own = self.model.form, self.coordinates.unscaled(x, members)
        if form.is_plain:
            return own, np.zeros((len(x), 0, 0))
        (plain, jacobian), frame = self._mapped(x, members), self.data.frame[members]
        offset, unit = frame[:, 0, form.size :], frame[:, 1, form.size :]
        plain = offset + unit * plain
        for key in form.shared:
            plain[:, form.structure.slices[key]] = own[:, form.slices[key]]
        return plain, unit[:, :, None] * jacobian / frame[:, 1, None, : form.size]

    def behind(self, x: np.ndarray, plain_entries: np.ndarray) -> np.ndarray:
        """Return which entries of each member's `x` move any of its `plain_entries`."""
        if self.model.form.is_plain:
            return plain_entries
        return ((self.jacobian_of_form(x, self.members) != 0) & plain_entries[..., None]).any(
            axis=1
        )

    def jacobian_of_form(self, x: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return the slopes of `plain` in the search vectors, for a form that is not plain."""
        return self._mapped(x, members)[1]

    def _mapped(self, x: np.ndarray, members: np.ndarray) -> list[np.ndarray]:
        return Runner(plain_kernel, self.plan, (self.data.frame,), Effort.QUICK)(members, x)

    def runner(self, kernel: Kernel, fused: bool = True) -> Runner:
        """Return `kernel(plan, *job, *data)`. Unless `fused`, it is so only if it is brief.

        Its vectors and matrices have `compiled_size` entries a side: see `spread`.
        """
        if self.allowance and not self.is_compiled:
            arrays = (*self.allowance.arrays, *self.data[3:])
            return Runner(kernel, self.allowance.plan, arrays, Effort.NONE)
        plan, data = self.general[:2] if self.general else (self.plan, self.data)
        is_brief = self.model.form.size * self.seconds < _BRIEF_SECONDS
        effort = Effort.FUSED if self.is_small and (fused or is_brief) else Effort.LIBRARY
        effort = Effort.QUICK if self.quick else effort
        seconds = self._present_seconds * _EVALUATIONS_PER_JOB if len(self.members) == 1 else 0
        return Runner(kernel, plan, data, effort, self.vectorize, seconds)

    @property
    def _present_seconds(self) -> float:
        """A rough cost of one evaluation, in the way that it runs by now."""
        if self.allowance and not self.is_compiled:
            return self.allowance.seconds
        return self.seconds * (_UNOPTIMISED if self.quick else 1)

    @property
    def is_compiled(self) -> bool:
        """Whether its kernels run as programs by now, and not in NumPy."""
        return self.allowance is None or self.allowance.evaluations <= 0

    def count(self, evaluations: float) -> None:
        """Count evaluations towards a program of its own, but not against the allowance."""
        if self.kind is not None:
            add_work(self.kind, evaluations * self._present_seconds)

    def spend(self, evaluations: float, expected: float = 0) -> None:
        """Count evaluations. If the `expected` ones would pass the allowance, end it at once."""
        self.count(evaluations)
        if self.allowance:
            left = self.allowance.evaluations - evaluations
            self.allowance.evaluations = left if left > expected else 0

    @property
    def _widening(self) -> Widening | None:
        return self.general.widening if self.general and self.is_compiled else None

    @property
    def compiled_size(self) -> int:
        """The length of the vector that a kernel takes."""
        return self._widening.wide.size if self._widening else self.plan.form.size

    def spread(self, a: np.ndarray, axes: int = 1) -> np.ndarray:
        """Return an array whose last `axes` run over the parameters, as a kernel takes it."""
        return self._widening.spread(a, axes) if self._widening else a

    def gathered(self, a: np.ndarray, axes: int = 1) -> np.ndarray:
        """Return such an array from a kernel, in the model's own parameters."""
        return self._widening.gathered(a, axes) if self._widening else a

    @property
    def is_small(self) -> bool:
        """Whether the matrices are so small that a call costs more than their arithmetic."""
        return (
            max(self.plan.layout.largest_matrix(self.structure), self.data.w.shape[2])
            <= LARGEST_FUSED
        )

    @cached_property
    def seconds(self) -> float:
        """A rough cost of one evaluation, from sizes alone, so that results never vary with it."""
        s, (_, rows, columns, m) = self.structure, self.data.w.shape
        lags = sum(s.shapes[key][0] for key in LAG_KEYS)
        per_row = 1e-7 + 2e-9 * columns * m * (m * (lags + 1) + columns)
        if carried := self.plan.layout.filter_numbers(s, columns):
            per_row += 1e-6 + 2e-8 * carried
        if s.ma_degree and not s.shocks.is_normal:
            per_row += 1e-6 * min(1, 100 / max(rows, 1))
        per_row += 1e-7 * m**2 * s.shocks.varies
        return 1e-5 + rows * per_row + 5e-9 * (s.state_size**3 + s.size**2)


def plain_kernel(plan: Plan, x: Array, frame: Array) -> tuple[Array, Array]:
    """Return `plain_vector` and its Jacobian."""
    return plain_vector(plan, x, frame), jax.jacfwd(plain_vector, argnums=1)(plan, x, frame)
