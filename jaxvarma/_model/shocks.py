"""The law of the shocks as a part of a model: its blocks, and how the search holds them.

`_core/law.py` has the densities. The law's entries end every vector, a form's or a plain one. The
search holds them as unconstrained numbers, with zero as the starting point.
"""

import abc
import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, ClassVar

import numpy as np

from .._core.boundary import checked_choice
from .._core.law import Law
from .._core.linalg import Numbers
from .blocks import Block, Blocks, Declared


class Part(Blocks):
    """One departure from normal shocks of constant variance. Its methods take its own entries."""

    option: ClassVar[tuple[str, str]]  # the argument of `fit` that asks for it, and its value
    formula: ClassVar[str]
    bounds: ClassVar[tuple[float, float]]  # of the search's numbers: a penalty starts there

    @abc.abstractmethod
    def natural(self, x: Numbers, fixed: Numbers) -> Numbers:
        """Return the parameters that the search's numbers stand for. `fixed` is NaN where free."""

    @abc.abstractmethod
    def searched(self, values: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Invert `natural`. NaN stays NaN."""

    @abc.abstractmethod
    def broken_rule(self, values: np.ndarray) -> tuple[str, str] | None:
        """Return the parameters that are out of range, if any, and where they must lie."""


@dataclass(frozen=True)
class Student(Part):
    """The search holds `log(df - 2)`, less its starting value."""

    option, formula = ("shocks", "t"), "t(df), of covariance sigma"
    first = 1.5
    # For a `df` of 2.5 to 500. At 2, `sigma` is infinite; and normal data would never stop it.
    bounds = (math.log(0.5) - first, math.log(498) - first)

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
class Shocks(Blocks):
    """The `parts` together. Its methods take whole vectors, and read their last entries."""

    parts: tuple[Part, ...] = ()

    @cached_property
    def declared(self) -> Declared:
        return {key: block for part in self.parts for key, block in part.declared.items()}

    @property
    def is_normal(self) -> bool:
        """Whether the process is Gaussian, so that its likelihood needs no row's own error."""
        return not self.parts

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `fit` that describe the law."""
        return {"shocks": "normal", **dict(part.option for part in self.parts)}

    def __str__(self) -> str:
        return " and ".join("{}={!r}".format(*part.option) for part in self.parts)

    @property
    def formula(self) -> str:
        """The law written out."""
        return f"a(t) ~ {self.parts[0].formula if self.parts else 'N(0, sigma)'}"

    def entries(self, x: Numbers) -> Numbers:
        """Return a view of the law's entries."""
        return x[..., x.shape[-1] - self.size :]

    def by_part(self, *vectors: Any) -> list[tuple]:
        """Return each part, with views of its entries in each of the `vectors`."""
        ends = accumulate(part.size for part in self.parts)
        return [
            (part, *(self.entries(x)[..., end - part.size : end] for x in vectors))
            for part, end in zip(self.parts, ends, strict=True)
        ]

    def law(self, x: Numbers) -> Law:
        """Return the law of vectors in the user's units."""
        return Law(**self.split(self.entries(x)))

    def natural(self, x: Numbers, fixed: Numbers) -> Numbers:
        """Return the law's entries in the user's units, from search vectors."""
        found: list = [part.natural(own, held) for part, own, held in self.by_part(x, fixed)]
        return x.__array_namespace__().concatenate([x[..., :0], *found], axis=-1)

    def check(self, x: np.ndarray, message: str) -> None:
        """Raise if a vector, NaN where silent, breaks a rule. `message` has places for that."""
        for part, values in self.by_part(x):
            if rule := part.broken_rule(values):
                raise ValueError(message.format(*rule))


NORMAL = Shocks()
SHOCKS = ("normal", "t")
NEEDS = {"df": "shocks='t'"}  # the option that each block comes with


def checked_shocks(shocks: str) -> Shocks:
    """Return the law that the arguments of `fit` ask for."""
    checked_choice("shocks", shocks, SHOCKS)
    return Shocks((Student(),) * (shocks == "t"))
