"""Which general program a small model runs in, until repeated work earns it one of its own."""

from dataclasses import replace
from functools import lru_cache

from ..._core.sizes import FEW_ROWS_TO_SEARCH, MOST_SHARING_SERIES
from ..._model.forms.varma import Varma
from ..._model.structure import Structure
from ..._model.widening import Widening, with_orders
from .cross_products import CrossProducts
from .plan import Plan
from .rows import RowLayout

# No sum is above 4, so a model has the same frequencies for its information as on its own.
_ORDERS = [(2, 1), (2, 2), (3, 1), (4, 0)]
_LONGEST_VAR = 4


def general_plan(plan: Plan, least_rows: int, most_rows: int) -> tuple[Plan, Widening] | None:
    """Return the plan of a wider model with the same likelihood, if `plan` can share one.

    Only a plan with no further option can: a barrier or a prior would notice the lags of zeros.
    """
    return _general_plan(plan, least_rows > 2 * _LONGEST_VAR, most_rows <= FEW_ROWS_TO_SEARCH)


@lru_cache(maxsize=256)
def _general_plan(plan: Plan, has_rows: bool, is_short: bool) -> tuple[Plan, Widening] | None:
    s, layout = plan.structure, plan.layout
    bare = Varma(Structure(s.m, s.order, s.seasons, s.mean, s.regressors))
    is_bare = plan == Plan(bare, layout, plan.conditional)
    if not (is_bare and type(layout) in (RowLayout, CrossProducts) and has_rows):
        return None
    if s.m > MOST_SHARING_SERIES or (s.m > 1 and s.period > 1):
        return None
    if s.m == 1 and is_short:
        layout = RowLayout()
    orders = _orders(s) if isinstance(layout, RowLayout) else [(_LONGEST_VAR, 0)]
    wide = with_orders(s, orders, True)
    wide = replace(wide, mean=True, regressors=max(s.regressors, 1))
    return plan._replace(form=Varma(wide), layout=layout), Widening(s, wide)


def _orders(s: Structure) -> list[tuple[int, int]]:
    """A second MA lag costs little for one series, so that always gets room for it."""
    return _ORDERS[1:] if s.m == 1 else _ORDERS
