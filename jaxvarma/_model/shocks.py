"""The innovation distribution as a part of a model: its blocks, and how the search holds them.

`_core/densities.py` has the densities. The distribution's entries end the vector of every
parameterisation. The search holds them as unconstrained numbers, with zero as the starting point.
"""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, compress
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.densities import InnovationDistribution
from .._core.linalg import Numbers
from .._core.params import checked_choice, checked_flag
from .blocks import Block, Blocks, Declared


class Part(Blocks):
    """One departure from normal shocks of constant variance, or from exact measurement.

    Its methods take its own entries.
    """

    option: ClassVar[
        tuple[str, str | bool]
    ]  # the argument of `fit` that asks for it, and its value

    @property
    @abc.abstractmethod
    def bounds(self) -> np.ndarray:
        """The range of the search's numbers, `(2, size)`. A penalty starts outside it."""

    @abc.abstractmethod
    def natural(self, x: Numbers, fixed: Numbers) -> Numbers:
        """Return the parameters that the search's numbers stand for. `fixed` is NaN where free."""

    @abc.abstractmethod
    def searched(self, values: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Invert `natural`. NaN stays NaN."""

    @abc.abstractmethod
    def broken_rule(self, values: np.ndarray) -> tuple[str, str] | None:
        """Return the parameters that are out of range, if any, and where they must lie."""

    def variation(self, number: int) -> np.ndarray | float:
        """Return the search's numbers for start `number`."""
        return 0.0

    def idle(self, x: np.ndarray) -> np.ndarray:
        """Return which of the search's numbers have ended where they mean nothing."""
        return np.zeros(x.shape, bool)

    def remarks(self, x: np.ndarray, series: Sequence[str]) -> list[str]:
        """Return what the user should know about the place where one search ended."""
        return []

    def log_prior(self, x: Array, fixed: Array) -> Array | float:
        """Return the log density of the search's numbers, for blocks whose prior is "uniform"."""
        return 0.0


@dataclass(frozen=True)
class StudentPart(Part):
    """The search holds `log(df - 2)`, less its starting value."""

    option, first = ("shocks", "t"), 1.5

    @property
    def bounds(self) -> np.ndarray:
        """A `df` of 2.5 to 500. At 2, `sigma` is infinite; and normal data would never stop it."""
        return np.log([[0.5], [498.0]]) - self.first

    @property
    def declared(self) -> Declared:
        return {"df": Block((), (), (), "gamma", 10.0)}

    def natural(self, x: Numbers, fixed: Numbers) -> Numbers:
        return 2 + x.__array_namespace__().exp(x + self.first)

    def searched(self, values: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        return np.log(values - 2) - self.first

    def broken_rule(self, values: np.ndarray) -> tuple[str, str] | None:
        return ("df", "above 2, so that the shocks have a covariance") if values <= 2 else None


@dataclass(frozen=True)
class Garch(Part):
    """Each series' `arch`, `garch` and what they leave of 1 are three shares. The search holds the
    log odds of the free shares against the last, less their starting values.
    """

    m: int

    option = ("volatility", "garch")
    first = np.log([[0.08 / 0.05], [0.87 / 0.05]])

    @property
    def bounds(self) -> np.ndarray:
        """A share may be all but zero, and `arch + garch` may reach 0.9999."""
        return np.log([[1e-5], [1e4]]) - np.repeat(self.first, self.m)

    @property
    def declared(self) -> Declared:
        return dict.fromkeys(("arch", "garch"), Block((self.m,), ("series",), (0,), "uniform"))

    def _paired(self, x: Numbers) -> Numbers:
        return x.reshape(*x.shape[:-1], 2, self.m)

    def _odds(self, x: Numbers, fixed: Numbers) -> Numbers:
        xp = x.__array_namespace__()
        return xp.where(xp.isnan(self._paired(fixed)), xp.exp(self._paired(x) + self.first), 0)

    def natural(self, x: Numbers, fixed: Numbers) -> Numbers:
        odds, held = self._odds(x, fixed), x.__array_namespace__().nan_to_num(self._paired(fixed))
        rest = (1 - held.sum(axis=-2, keepdims=True)) / (1 + odds.sum(axis=-2, keepdims=True))
        return (held + rest * odds).reshape(x.shape)

    def searched(self, values: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        pairs = self._paired(values)
        silent = (np.isnan(pairs) * np.exp(self.first)).sum(axis=-2, keepdims=True)
        rest = (1 - np.nansum(pairs, axis=-2, keepdims=True)) / (1 + silent)
        x = (np.log(np.maximum(pairs / rest, 1e-300)) - self.first).reshape(values.shape)
        return np.where(np.isnan(fixed), x.clip(*self.bounds), 0)

    def broken_rule(self, values: np.ndarray) -> tuple[str, str] | None:
        if (values < 0).any() or (np.nansum(self._paired(values), axis=0) >= 1).any():
            return "arch and garch", "at 0 or above, with a sum below 1"
        return None

    def variation(self, number: int) -> np.ndarray | float:
        """Rival maxima have a shorter or a longer memory."""
        arch, garch = [(0.3, 0.2), (0.03, 0.95), (0.15, 0.6), (0.1, 0.05)][(number - 2) % 4]
        odds = np.array([[arch], [garch]]) / (1 - arch - garch)
        return np.repeat(np.log(odds) - self.first, self.m) * (number > 1)

    def idle(self, x: np.ndarray) -> np.ndarray:
        """Without `arch`, nothing feeds the recursion."""
        return np.tile((x < self.bounds[0])[..., : self.m], 2)

    def remarks(self, x: np.ndarray, series: Sequence[str]) -> list[str]:
        at_zero, at_limit = self.idle(x)[: self.m], self._paired(x > self.bounds[1]).any(axis=0)
        texts = {
            "shows no clustering: arch is at zero, so garch means nothing.": at_zero,
            "has no long-run level: arch + garch is at its limit of 0.9999, so sigma and distant "
            "intervals mean little.": at_limit,
        }
        found = ((", ".join(compress(series, of)), text) for text, of in texts.items() if any(of))
        return [f"The variance of {names} {text}" for names, text in found]

    def log_prior(self, x: Array, fixed: Array) -> Array:
        is_free = jnp.isnan(fixed)
        shares = 1 + self._paired(is_free).sum(axis=0)
        return (x * is_free).sum() - (shares * jnp.log1p(self._odds(x, fixed).sum(axis=0))).sum()


@dataclass(frozen=True)
class Noise(Part):
    """The variances of measurement errors. The search holds each one's signed root, less its
    starting value, so that a variance of zero is an ordinary maximum and no edge.
    """

    m: int

    option, first = ("noise", True), 0.5

    @property
    def bounds(self) -> np.ndarray:
        """None that a series of unit variance could reach."""
        return np.repeat([[-1e6], [1e6]], self.m, axis=1)

    @property
    def declared(self) -> Declared:
        return {"noise": Block((self.m,), ("series",), (2,), "held")}

    def natural(self, x: Numbers, fixed: Numbers) -> Numbers:
        return (x + self.first) ** 2

    def searched(self, values: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """A free variance starts a little above zero, where its root has no gradient."""
        return np.sqrt(np.maximum(values, 1e-4 * np.isnan(fixed))) - self.first

    def broken_rule(self, values: np.ndarray) -> tuple[str, str] | None:
        return ("noise", "at 0 or above") if (values < 0).any() else None

    def variation(self, number: int) -> np.ndarray | float:
        return (0.3, -0.35, 0.15, -0.2)[(number - 2) % 4] * (number > 1)

    def idle(self, x: np.ndarray) -> np.ndarray:
        return np.abs(x + self.first) < 1e-3

    def remarks(self, x: np.ndarray, series: Sequence[str]) -> list[str]:
        names = ", ".join(compress(series, self.idle(x)))
        return [f"The noise of {names} is at zero, where it has no standard error."] * bool(names)


@dataclass(frozen=True)
class Shocks(Blocks):
    """The `parts` together. Its methods take whole vectors, and read their last entries."""

    parts: tuple[Part, ...] = ()

    @cached_property
    def declared(self) -> Declared:
        return {key: block for part in self.parts for key, block in part.declared.items()}

    @property
    def is_normal(self) -> bool:
        """Whether the process is Gaussian, so that its likelihood needs no row's own error."""
        return self.keys in ((), ("noise",))

    @property
    def varies(self) -> bool:
        """Whether the variance changes with the past errors."""
        return "arch" in self.keys

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `fit` that describe the distribution."""
        plain = {"shocks": "normal", "volatility": None, "noise": False}
        return plain | dict(part.option for part in self.parts)

    def __str__(self) -> str:
        return " and ".join("{}={!r}".format(*part.option) for part in self.parts)

    @property
    def formulas(self) -> list[str]:
        """The distribution written out."""
        dist = "t(df), of covariance sigma" if "df" in self.keys else "N(0, sigma)"
        if "noise" in self.keys:
            return [f"a(t) ~ {dist}", "the data are y(t) + e(t),   e(t) ~ N(0, diag(noise))"]
        recursion = "h(t) = 1 - arch - garch + arch a(t-1)^2 / diag(sigma) + garch h(t-1)"
        return [f"a(t) / sqrt(h(t)) ~ {dist}", recursion] if self.varies else [f"a(t) ~ {dist}"]

    def entries(self, x: Numbers) -> Numbers:
        """Return a view of the distribution's entries."""
        return x[..., x.shape[-1] - self.size :]

    def by_part(self, *vectors: Any) -> list[tuple]:
        """Return each part, with views of its entries in each of the `vectors`."""
        ends = accumulate(part.size for part in self.parts)
        return [
            (part, *(self.entries(x)[..., end - part.size : end] for x in vectors))
            for part, end in zip(self.parts, ends, strict=True)
        ]

    def dist(self, x: Numbers) -> InnovationDistribution:
        """Return the distribution of vectors in the user's units."""
        return InnovationDistribution(**{} if self.is_normal else self.split(self.entries(x)))

    def natural(self, x: Numbers, fixed: Numbers) -> Numbers:
        """Return the distribution's entries in the user's units, from search vectors."""
        found: list = [part.natural(own, held) for part, own, held in self.by_part(x, fixed)]
        return x.__array_namespace__().concatenate([x[..., :0], *found], axis=-1)

    def check(self, x: np.ndarray, message: str) -> None:
        """Raise if a vector, NaN where silent, breaks a rule. `message` has places for that."""
        for part, values in self.by_part(x):
            if rule := part.broken_rule(values):
                raise ValueError(message.format(*rule))


NORMAL = Shocks()
SHOCKS = ("normal", "t")
VOLATILITIES = (None, "garch")
# The option that each block comes with.
NEEDS = {"df": "shocks='t'"} | dict.fromkeys(("arch", "garch"), "volatility='garch'")
NEEDS["noise"] = "noise=True"


def checked_shocks(m: int, shocks: str, volatility: str | None, noise: bool = False) -> Shocks:
    """Return the distribution that the arguments of `fit` ask for."""
    checked_choice("shocks", shocks, SHOCKS)
    checked_choice("volatility", volatility, VOLATILITIES)
    dist = Shocks((StudentPart(),) * (shocks == "t") + (Garch(m),) * (volatility == "garch"))
    if checked_flag("noise", noise) and dist.parts:
        raise ValueError(f"noise does not go with {dist}: it needs normal shocks of one variance")
    return Shocks((Noise(m),)) if noise else dist
