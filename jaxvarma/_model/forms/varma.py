"""The plain form: the parameters are the coefficients themselves."""

from dataclasses import dataclass

from ..starts.base import Sample, Starts
from ..starts.regressions import RegressionStarts
from ..structure import AR_KEYS, MA_KEYS
from .base import Form, polynomial


@dataclass(frozen=True)
class Varma(Form):
    """A VARMA with any differencing and seasonal factors. It shares every block."""

    def starts(self, sample: Sample) -> Starts:
        return RegressionStarts(self.structure, sample)

    @property
    def title(self) -> str:
        s = self.structure
        orders = s.order if s.lost else s.order[::2]
        name = ("V" if s.m > 1 else "") + ("ARIMA" if s.lost else "ARMA")
        name += f"({','.join(map(str, orders))})"
        if s.period > 1:
            name += f"({','.join(map(str, s.seasonal_order[:3]))})[{s.period}]"
        return name

    @property
    def equation(self) -> str:
        s = self.structure
        left, right = (
            "".join(polynomial(key, s.shapes[key][0], s.spacing(key)) for key in keys)
            for keys in (AR_KEYS, MA_KEYS)
        )
        return f"{left}w(t) = {right}a(t)"
