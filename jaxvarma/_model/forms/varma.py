"""The plain form: the parameters are the coefficients themselves."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..starts.base import StartData, Starts
from ..starts.regressions import RegressionStarts
from ..structure import AR_KEYS, MA_KEYS, Structure
from .base import Form, Specification, deviation, polynomial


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
