"""The plain form: the parameters are the coefficients themselves."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..starts.base import Sample, Starts
from ..starts.regressions import RegressionStarts
from ..structure import AR_KEYS, MA_KEYS, Structure
from .base import Form, polynomial
from .outline import Outline, Setting, Specification, deviation


@dataclass(frozen=True)
class Varma(Form):
    """A VARMA with any differencing and seasonal factors. It shares every block."""

    def starts(self, sample: Sample) -> Starts:
        return RegressionStarts(self.structure, sample)


_shared_form = lru_cache(maxsize=64)(Varma)  # so that equal models compute their tables once


@dataclass(frozen=True)
class Orders(Specification):
    """`d` is a number of differences, or says of each series whether it is differenced once."""

    p: int
    d: int | tuple[int, ...]
    q: int

    def _outline(self, setting: Setting) -> Outline:
        is_seasonally_differenced = any(season.D for season in setting.seasons)
        if isinstance(self.d, int):
            is_differenced = self.d > 0 or is_seasonally_differenced
            mean = not is_differenced if setting.mean is None else setting.mean
            form, held = _shared_form(setting.structure((self.p, self.d, self.q), mean)), {}
        else:
            if len(self.d) != setting.m:
                raise ValueError(f"order's d has {len(self.d)} entries, for {setting.m} series")
            form = _shared_form(setting.structure((self.p, 0, self.q), True, "diagonal"))
            is_level = np.equal(self.d, 0) & (not is_seasonally_differenced)
            has_mean = is_level if setting.mean is None else setting.mean
            held = {"integration": np.array(self.d), "mu": np.where(has_mean, np.nan, 0)}
        s, order = form.structure, (self.p, self.d, self.q)
        return Outline(
            form, form.join(held, fill=np.nan), order, self._title(s), self._equations(s)
        )

    def _title(self, s: Structure) -> str:
        if not s.stationary:
            return f"{'V' * (s.m > 1)}AR({self.p}) in levels"
        orders = (self.p, self.d, self.q) if s.lost else (self.p, self.q)
        name = ("V" if s.m > 1 else "") + ("ARIMA" if s.lost else "ARMA")
        name += str(orders).replace(" ", "")
        return name + "".join(f"({P},{D},{Q})[{n}]" for P, D, Q, n in s.seasons if n > 1)

    def _equations(self, s: Structure) -> list[str]:
        left, right = (
            "".join(polynomial(key, s.shapes[key][0], s.spacing(key)) for key in keys)
            for keys in (AR_KEYS, MA_KEYS)
        )
        which = f",   D = diag{self.d}" if s.integration else ""
        return [f"w(t) = {deviation(s)}{' - mu' * s.mean}{which}", f"{left}w(t) = {right}a(t)"]
