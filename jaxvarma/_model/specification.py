"""From the arguments of `fit` to a checked `Model`, and the region where it has a likelihood."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.likelihood import METHODS, check_noise_method, check_truncate
from .._core.params import checked_choice, checked_count, checked_flag
from .._core.sizes import LARGEST_STATE, MOST_PARAMETERS, MOST_SERIES
from .aggregation import Aggregate, checked_aggregation
from .blocks import Blocks
from .forms.base import Form, Orders, Specification
from .forms.custom import CustomForm
from .forms.factors import Factors, FactorStructure, refuse_options
from .lag_algebra import damp, radius, reflect
from .model import Model
from .shocks import NEEDS, checked_shocks
from .shrinkage import Shrink, checked_shrinkage
from .starts import AR_START, MA_START
from .structure import AR_KEYS, MA_KEYS, MOST_SEASONS, Season, Structure, trimmed

AR_WALL = 1 - 1e-8
_MA_WALL = 1 + 1e-8
Order = Sequence[int | Sequence[int]] | Specification
SeasonalOrder = Sequence[int] | Sequence[Sequence[int]]


def specify(
    series: tuple[str, ...],
    regressors: tuple[str, ...],
    order: Order,
    seasonal_order: SeasonalOrder | None = None,
    mean: bool | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    cov: str = "full",
    method: str = "auto",
    truncate: float | None = None,
    shrink: Shrink | None = None,
    shocks: str = "normal",
    aggregate: Aggregate | None = None,
    volatility: str | None = None,
    stationary: bool = True,
    noise: bool = False,
) -> Model:
    """Check the model arguments of `fit`, and return the `Model`."""
    checked_choice("cov", cov, ("full", "diagonal"))
    checked_choice("method", method, (*METHODS, "multistep"))
    dist = checked_shocks(len(series), shocks, volatility, noise)
    check_truncate(truncate)
    if truncate is not None and not dist.is_normal:
        raise ValueError(f"truncate does not go with {dist}, which needs every row's error")
    if not isinstance(mean, bool | np.bool_ | None):
        raise ValueError(f"mean must be True, False or None, not {mean!r}")
    specification, seasons = checked_order(order), _checked_seasons(seasonal_order)
    has_mean = None if mean is None else bool(mean)
    aggregation = checked_aggregation(aggregate, series)
    stationary = checked_flag("stationary", stationary)
    s = Structure(
        len(series), (0, 0, 0), seasons, True, len(regressors), dist, "", aggregation, stationary
    )
    if noise:
        check_noise_method(method, truncate)
        method, clashes = "kalman", {"aggregate": aggregation, "stationary=False": not stationary}
        clashes["Factors, whose series have errors of their own"] = isinstance(order, Factors)
        for name in (name for name, is_given in clashes.items() if is_given):
            raise ValueError(f"noise does not go with {name}")
    if method == "multistep":
        others = {"fixed": fixed, "shrink": shrink, "aggregate": aggregation, "truncate": truncate}
        _check_multistep(specification, others | {"cov='diagonal'": cov == "diagonal"})
    if is_factors := isinstance(specification, Factors):
        others = {"shrink": shrink, "truncate": truncate, "cov='diagonal'": cov == "diagonal"}
        others |= {f"method={method!r}": method not in ("auto", "kalman")}
        refuse_options(others | {"stationary=False": not stationary})
    else:
        _check_size(s, specification, has_state=method != "multistep")
    form, held, name = specification._form(s, has_mean)
    if method != "multistep" and not is_factors:
        _check_state(form.structure.state_size)
        if (size := form.structure.size) > MOST_PARAMETERS:
            raise ValueError(f"the model has {size} parameters, and the limit is {MOST_PARAMETERS}")
    if isinstance(form, CustomForm) and form.reduced_start is not None:
        check_start(form.structure, form.reduced_start)
    x, tolerance = form.join(held, fill=np.nan), None if truncate is None else float(truncate)
    model = Model(
        specification, form, name, ~np.isnan(x), x, series, regressors, has_mean, method, tolerance
    )
    family = "regarima" if method == "multistep" else "varma" if stationary else "var"
    model = replace(model, family="factor" if is_factors else family)
    if aggregation and method not in ("auto", "kalman"):
        raise ValueError(f"aggregate does not go with method={method!r}: it needs the filter")
    if aggregation and truncate is not None:
        raise ValueError("aggregate does not go with truncate: the filter never settles")
    model = _with_fixed(model, fixed)
    if isinstance(model.structure, FactorStructure):
        return replace(model, fixed=model.structure.normalised(model.fixed))
    if cov == "diagonal":
        model = _with_diagonal_sigma(model)
    if shrinkage := checked_shrinkage(shrink, model.form):
        model = model.shrunk(shrinkage)
    if not stationary:
        for clash in _clashes(model):
            raise ValueError(f"stationary=False does not go with {clash}")
    return model


def without_prep(call: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return `fit`'s `options` for a `call` that takes only the model's, or raise."""
    advice = {
        "transform": "transform y beforehand",
        "calendar": "put the calendar's regressors in exog",
        "outliers": "set such cells to NaN, or use shocks='t'",
        "bounds": "clip the forecast's paths",
    }
    for name in (name for name in advice if options.get(name) is not None):
        raise ValueError(f"{name} does not go with {call}: {advice[name]}")
    if options.get("method") == "multistep":
        raise ValueError(f"method='multistep' does not go with {call}, which needs the likelihood")
    return {name: value for name, value in options.items() if name not in advice}


def with_order(model: Model, order: Order) -> Model:
    """Return `model` with another order, and nothing fixed."""
    specification = checked_order(order)
    form, held, name = specification._form(replace(model.structure, integration=""), model.mean)
    x = form.join(held, fill=np.nan)
    return replace(
        model, specification=specification, form=form, name=name, hidden=~np.isnan(x), fixed=x
    )


def checked_order(order: Order) -> Specification:
    """Return a form as it is, and a tuple as `Orders`."""
    if isinstance(order, Specification):
        return order
    is_listed = isinstance(order, Sequence | np.ndarray) or np.ndim(order) == 1
    if isinstance(order, str) or not is_listed or len(order) not in (2, 3):
        raise ValueError(f"order must be (p, q) or (p, d, q), or a form, not {order!r}")
    p, *middle, q = order
    d = _checked_differences(middle[0] if middle else 0)
    return Orders(checked_count("order's p", p), d, checked_count("order's q", q))


def _checked_differences(d: int | Sequence[int]) -> int | tuple[int, ...]:
    if np.ndim(d) == 0:
        return checked_count("order's d", d)
    each = tuple(checked_count("each entry of order's d", one) for one in np.asarray(d).tolist())
    if max(each, default=0) > 1:
        raise ValueError(f"a d for each series must hold only 0 and 1, not {each}")
    return each


def _checked_seasons(seasonal_order: SeasonalOrder | None) -> tuple[Season, ...]:
    if seasonal_order is None:
        return ()
    table = np.array(seasonal_order, object)
    if table.shape != (0,) and (table.ndim > 2 or table.shape[-1:] != (4,)):
        raise ValueError(
            f"seasonal_order must be (P, D, Q, s), or a list of those, not {seasonal_order!r}"
        )
    seasons = trimmed([_checked_season(row) for row in table.reshape(-1, 4)])
    if len(seasons) > MOST_SEASONS:
        raise ValueError(f"seasonal_order has {len(seasons)} seasons; the limit is {MOST_SEASONS}")
    periods = [season.period for season in seasons if season.period > 1]
    if len(set(periods)) < len(periods):
        raise ValueError(f"seasonal_order repeats a period, in {periods}: give each period once")
    return seasons


def _checked_season(orders: Sequence[int]) -> Season:
    pairs = zip("PDQs", orders, strict=True)
    P, D, Q, s = (checked_count(f"seasonal_order's {name}", n) for name, n in pairs)
    return Season(P, D, Q, checked_count("seasonal_order's period s", s, 2 * (P + D + Q > 0)))


def _check_multistep(specification: Specification, others: Mapping[str, object]) -> None:
    given = [name for name, value in others.items() if value]
    if not isinstance(specification, Orders):
        given.append(type(specification).__name__)
    if given:
        raise ValueError(
            f"method='multistep' does not go with {given[0]}: it fits each series' own ARIMA model"
        )


def _clashes(model: Model) -> Iterator[str]:
    """Yield what keeps the model from being a VAR that least squares can fit."""
    s, sigma = model.structure, model.structure.block(model.known, "sigma")
    if not isinstance(model.specification, Orders):
        yield f"{type(model.specification).__name__}: it is for a VAR, with order=(p, 0)"
    if s.seasons:
        yield "seasonal_order: raise p, or put seasonal dummies in exog"
    if s.ma_degree:
        yield "MA terms: it is for a VAR, with order=(p, 0). ErrorCorrection takes them"
    if s.every_lag:
        yield "differencing: it is for a VAR in levels, with order=(p, 0)"
    if not s.shocks.is_normal:
        yield f"{s.shocks}: it is least squares"
    if model.method == "multistep":
        yield "method='multistep': it is least squares"
    if s.aggregation:
        yield "aggregate: it starts from complete rows"
    if model.shrinkage and any(model.shrinkage.drifts):
        yield "shrink['drifts']: the intercept has no prior"
    is_free, is_diagonal = np.isnan(sigma), (sigma[~np.eye(s.m, dtype=bool)] == 0).all()
    if is_free.any() and not is_free.all() and not is_diagonal:
        yield "fixed entries in a part of sigma: hold all of it, none, or all its covariances at 0"


def _with_fixed(model: Model, fixed: Mapping[str, ArrayLike] | None) -> Model:
    if not isinstance(fixed, Mapping | None):
        raise ValueError(f"fixed must be a dict, such as {{'phi1[y2,y1]': 0.0}}, not {fixed!r}")
    if not fixed:
        return model
    for key in set(NEEDS) & set(fixed) - set(model.form.keys):
        raise ValueError(f"fixed holds {key}, which needs {NEEDS[key]}")
    values = model.vector(fixed, "fixed")
    merged = np.where(model.hidden, model.fixed, values)
    agrees = np.isnan(values) | np.isclose(values, model.form.completed(merged), 1e-9, 0)
    if (clash := model.hidden & ~agrees).any():
        i = clash.argmax()
        raise ValueError(f"fixed sets {model.names[i]}, which is not free in {model.name}")
    model = replace(model, fixed=merged)
    s = model.structure
    if "sigma" in s.keys and (s.block(model.known, "sigma").diagonal() <= 0).any():
        raise ValueError("fixed gives sigma a variance that is not positive")
    s.shocks.check(model.known, "fixed must hold {} {}")
    return model


def _with_diagonal_sigma(model: Model) -> Model:
    form, fixed = model.form, model.fixed.copy()
    if "sigma" not in form.shared:
        raise ValueError(f"cov='diagonal' does not go with {model.name}, which sets sigma")
    sigma, crossed = fixed[form.slices["sigma"]], np.not_equal(*form.triangle)
    if np.nan_to_num(sigma[crossed]).any():
        raise ValueError("fixed gives sigma a covariance, but cov='diagonal' makes it zero")
    sigma[crossed] = 0
    return replace(model, fixed=fixed)


def _check_size(s: Structure, specification: Specification, has_state: bool) -> None:
    """Refuse sizes so large that even the model's vector would not fit in memory."""
    if s.m > MOST_SERIES:
        raise ValueError(
            f"y has {s.m} series, and the limit is {MOST_SERIES}. Time must run down the "
            "rows. For one model of more, use Factors or auto; for separate ones, fit_many"
        )
    seasonal = [max(season[:3]) * season.period for season in s.seasons]
    fields = [n if isinstance(n, tuple) else (n,) for n in vars(specification).values()]
    orders = [n for field in fields for n in field if isinstance(n, int)]
    _check_state(s.m * max(orders + seasonal * has_state, default=0))


def _check_state(size: int) -> None:
    """Refuse a model whose matrices would not fit in an ordinary machine's memory."""
    if size > LARGEST_STATE:
        raise ValueError(
            "the orders are too large: the number of series times the longest lag, seasons and "
            f"differences included, must be at most {LARGEST_STATE}"
        )


def wall(key: str) -> float:
    """Return the modulus that the inverse roots of the factor `key` must stay below."""
    return AR_WALL if key in AR_KEYS else _MA_WALL


def radii(structure: Structure, x: np.ndarray) -> dict[str, np.ndarray]:
    """Return the largest inverse root's modulus for each factor of the vectors `x`."""
    return {key: radius(structure.block(x, key)) for key in structure.factors}


def _is_positive(sigma: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.abs(np.diagonal(sigma, axis1=-2, axis2=-1))) + 1e-300
    return np.linalg.eigvalsh(sigma / scale[..., None] / scale[..., None, :])[..., 0] > 1e-14


def has_collapsed(structure: Structure, x: np.ndarray) -> np.ndarray:
    """Whether search vectors, whose data have unit variance, leave some direction no noise."""
    return np.linalg.eigvalsh(structure.block(x, "sigma"))[..., 0] < 1e-10


def check_start(structure: Structure, x: np.ndarray) -> None:
    """Raise if the user's starting point, NaN where it is silent, has no likelihood."""
    sigma = structure.block(x, "sigma")
    if (np.diagonal(sigma) <= 0).any() or not (np.isnan(sigma).any() or _is_positive(sigma)):
        raise ValueError("start is inadmissible: sigma is not positive definite")
    structure.shocks.check(x, "start is inadmissible: {} must be {}")
    for key, size in radii(structure, np.nan_to_num(x)).items():
        if not (size < wall(key) or (key in MA_KEYS and size < 1 + 1e-6)):
            kind = "stationary" if key in AR_KEYS else "invertible"
            raise ValueError(
                f"start is inadmissible: {key} is not {kind} (an inverse root has modulus "
                f"{size:.6g}, and must be below 1)"
            )


def mirrored(form: Form, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reflect the MA roots that lie past the circle. Also return how far the worst one lay."""
    x, excess = x.copy(), np.zeros(len(x))
    for key in (key for key in MA_KEYS if key in form.factors):
        theta = form.block(x, key)
        size = radius(theta)
        excess = np.maximum(excess, size - 1)
        if len(jobs := np.flatnonzero(size > 1)):
            new, sigma = reflect(theta[jobs], form.block(x[jobs], "sigma"))
            sound = np.isfinite(new).all(axis=(1, 2, 3)) & _is_positive(np.nan_to_num(sigma))
            theta[jobs[sound]] = new[sound]
            x[jobs[sound], form.slices["sigma"]] = form.stored(sigma[sound])
            theta[jobs] = damp(theta[jobs], 1 / np.maximum(radius(theta[jobs]), 1))
    return x, excess


def pulled_inside(
    model: Model, x: np.ndarray, fixed: np.ndarray, gently: bool = False
) -> np.ndarray:
    """Return starting points `x`, with the values `fixed`, well inside the region if possible.

    `gently` moves only what lies on or past the edge, for points that were chosen with care.
    """
    form = model.form
    x = np.where(model.free, x, fixed)
    for key in form.factors:
        c, free = form.block(x, key), form.block(model.free, key)
        target = AR_WALL - 1e-8 if gently else AR_START if key in AR_KEYS else MA_START
        size = radius(c)
        for attempt in range(20 if free.any() else 0):
            if not (far := size > target * (1 + 1e-9)).any():
                break
            c[far] = np.where(free, damp(c[far], target / size[far] * 0.9**attempt), c[far])
            size[far] = target if free.all() else radius(c[far])
        for j in np.flatnonzero(~(size < wall(key))):
            c[j] = _best_over_free(c[j], free, lambda c: max(float(radius(c)), 0.9))
            if not radius(c[j]) < wall(key):
                kind = "stationary" if key in AR_KEYS else "invertible"
                raise ValueError(f"found no {kind} model with the entries of {key} in fixed")
    if "sigma" in form.shared:
        stored, free = x[:, form.slices["sigma"]], model.free[form.slices["sigma"]]
        if gently or not free.all():
            _make_positive(form, stored, free)
    return x


def _make_positive(s: Blocks, stored: np.ndarray, free: np.ndarray) -> None:
    """Shrink the free covariances and grow the free variances until `sigma` is positive."""
    change = np.where(free, np.where(np.equal(*s.triangle), 1.5, 0.3), 1)
    for _ in range(60):
        if not (indefinite := ~_is_positive(stored[:, s.mirror])).any():
            return
        stored[indefinite] *= change
    for j in np.flatnonzero(~_is_positive(stored[:, s.mirror])):
        stored[j] = _best_over_free(stored[j], free, lambda v: -np.linalg.eigvalsh(v[s.mirror])[0])
        if not _is_positive(stored[j, s.mirror]):
            raise ValueError("found no positive definite sigma with the entries in fixed")


def _best_over_free(
    values: np.ndarray, free: np.ndarray, loss: Callable[[np.ndarray], float]
) -> np.ndarray:
    """Minimise a rough `loss` over the free entries, for when shrinking them cannot help."""
    if not free.any():
        return values
    from scipy.optimize import minimize

    def filled(entries: np.ndarray) -> np.ndarray:
        result = values.copy()
        result[free] = entries
        return result

    simplex = np.eye(free.sum() + 1, free.sum()) * 0.5
    options = {"initial_simplex": simplex, "maxfev": 3000}
    found = minimize(lambda v: loss(filled(v)), simplex[-1], method="Nelder-Mead", options=options)
    return filled(found.x)
