"""The user's own parameterisation: a differentiable function from a dict of arrays to `Params`."""

import hashlib
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..._core.linalg import Numbers
from ..._core.params import Params, checked_params
from ..blocks import Block, Declared
from ..shocks import NEEDS
from ..starts import StartData, Starts
from ..structure import Structure
from .base import Form, Specification, Varma, refuse_seasons

Function = Callable[[dict[str, Array]], Params]
_NOISE = 0.3  # a variation's relative change, and a third of that where the start is zero


@dataclass(frozen=True, eq=False)
class Custom(Specification):
    """A model whose `Params` are a function of your own parameters. Pass it to `fit` as `order`.

    Args:
        function: Maps a dict of arrays to `Params`. JAX must be able to differentiate it twice.
        start: The dict at which the search begins. Its model must be stationary and invertible.
            `fit.coef` has the same keys.

    Example:
        `jv.fit(y, jv.Custom(lambda x: params._replace(phi=x["rho"] * params.phi), {"rho": 0.5}))`
    """

    function: Function
    start: Mapping[str, ArrayLike]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ValueError(f"Custom needs a function that returns Params, not {self.function!r}")
        if not isinstance(self.start, Mapping) or not self.start:
            raise ValueError(f"Custom's start must be a dict of arrays, not {self.start!r}")
        arrays = {key: _checked_array(key, value) for key, value in self.start.items()}
        object.__setattr__(self, "start", arrays)

    def _form(self, s: Structure, mean: bool | None) -> tuple[Form, dict[str, np.ndarray], str]:
        start = {key: np.asarray(value) for key, value in self.start.items()}
        with jax.enable_x64(True):
            first, digest = _tried(self.function, start)
        if len(first.mu) != s.m:
            raise ValueError(f"Custom's function gives {len(first.mu)} series, but y has {s.m}")
        shapes = tuple((key, value.shape) for key, value in start.items())
        form, held, title = SavedCustom(shapes, len(first.phi), len(first.theta))._form(s, mean)
        reduced = form.structure.join(first._asdict(), fill=np.nan)
        form = CustomForm(form.structure, shapes, digest, self.function, start, reduced)
        return form, held, title


@dataclass(frozen=True)
class SavedCustom(Specification):
    """All that a file keeps of a `Custom`: no code."""

    shapes: Sequence[tuple[str, Sequence[int]]]
    p: int
    q: int

    def _form(self, s: Structure, mean: bool | None) -> tuple[Form, dict[str, np.ndarray], str]:
        refuse_seasons(s, "Custom")
        if mean is False:
            raise ValueError(
                "mean=False does not go with Custom: have its function return a zero mu"
            )
        s = replace(s, order=(self.p, 0, self.q), mean=True)
        needs = {"beta": "exog"} | NEEDS
        for key in set(needs) & set(s.keys) & set(dict(self.shapes)):
            raise ValueError(f"Custom's start has the key {key!r}, which {needs[key]} needs")
        form = CustomForm(s, tuple((key, tuple(shape)) for key, shape in self.shapes))
        return form, {}, f"Custom {'V' * (s.m > 1)}ARMA({self.p},{self.q})"


def _checked_array(key: object, value: ArrayLike) -> np.ndarray:
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not isinstance(key, str) or not np.isfinite(array).all():
        raise ValueError(
            f"Custom's start needs text keys and finite arrays, not {key!r}: {value!r}"
        )
    return array


def _tried(function: Function, start: dict[str, np.ndarray]) -> tuple[Params, str]:
    """Return the function's value at `start`, and its digest."""

    def checked(arrays: dict[str, Array]) -> Params:
        result = function(arrays)
        try:
            return checked_params(result)
        except ValueError as error:
            raise ValueError(f"Custom's function returned a wrong result: {error}") from None

    digest = digest_of(checked, start, "Custom's function")
    first = Params._make(map(np.asarray, checked(jax.device_put(start))))
    if not all(np.isfinite(part).all() for part in first):
        raise ValueError("start is inadmissible: Custom's function gives NaN or an infinity there")
    return first, digest


def digest_of(
    function: Callable[[dict[str, Array]], object], start: dict[str, np.ndarray], name: str
) -> str:
    """Return a digest of all that a user's function computes.

    The digest is of its program, with its constants and its first two derivatives as they stand
    now. So it tells apart what the function's name or source could not.
    """

    def with_derivative(arrays: dict[str, Array]) -> tuple:
        return jax.jvp(function, (arrays,), (arrays,))

    try:
        traced = jax.jit(lambda x: jax.jvp(with_derivative, (x,), (x,))).trace(start)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"{name} must be one that JAX can trace: use jax.numpy, and no `if` on a "
            f"parameter ({str(error).splitlines()[0]})"
        ) from error
    text = traced.lower().as_text()
    digest = hashlib.sha256(text.encode())
    for constant in traced.jaxpr.consts:
        digest.update(np.asarray(constant).tobytes())
    if "callback" in text:  # What Python code does is beyond any digest.
        digest.update(secrets.token_bytes())
    return digest.hexdigest()


@dataclass(frozen=True)
class CustomForm(Form):
    """Two of these are equal, and so share programs, if their functions have the same digest."""

    own_shapes: tuple[tuple[str, tuple[int, ...]], ...]
    digest: str = ""
    function: Function | None = field(default=None, compare=False, repr=False)
    start: Mapping[str, np.ndarray] = field(default_factory=dict, compare=False, repr=False)
    reduced_start: np.ndarray | None = field(default=None, compare=False, repr=False)

    symmetric = None
    derived = Params._fields
    can_shrink = False
    redundancy = 1e-4  # A product of factors, say, does not determine them.

    @property
    def own(self) -> Declared:
        return {key: Block(shape, (), (), "own") for key, shape in self.own_shapes}

    @cached_property
    def shared(self) -> Declared:
        """Only what the model has, so that the user may give any other name to a block."""
        s = self.structure
        return {key: s.declared[key] for key in s.keys if key not in self.derived}

    def mask(self, *keys: str) -> np.ndarray:
        """The user's names, such as `sigma`, carry no meaning."""
        return super().mask(*(key for key in keys if key in self.shared))

    def derive(self, blocks: dict[str, Numbers]) -> dict[str, Numbers]:
        assert self.function, "a loaded fit is never searched"
        arrays = {key: jax.numpy.asarray(blocks[key]) for key in self.own}
        return checked_params(self.function(arrays))._asdict()

    def starts(self, sample: StartData) -> Starts:
        return GivenStarts(self, len(sample.w))

    @property
    def equations(self) -> list[str]:
        return Varma(self.structure).equations


class GivenStarts(Starts):
    """Start 0 is the user's. The others change each entry at random, and keep its sign."""

    def __init__(self, form: CustomForm, count: int) -> None:
        self.first = form.join(form.start)
        self.is_varied, self.count = ~form.mask(*form.shared), count

    @property
    def simplest(self) -> np.ndarray:
        return np.tile(self.first, (self.count, 1))

    def points(self, numbers: range, members: np.ndarray) -> np.ndarray:
        return np.repeat([self._numbered(number) for number in numbers], len(members), axis=0)

    def _numbered(self, number: int) -> np.ndarray:
        if number == 0:
            return self.first
        noise = _NOISE * np.random.default_rng([0, number]).normal(size=len(self.first))
        varied = np.where(self.first == 0, noise / 3, self.first * np.exp(-np.abs(noise)))
        return np.where(self.is_varied, varied, self.first)
