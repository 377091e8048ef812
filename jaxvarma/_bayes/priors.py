"""From a model, its data and the argument `prior` to its `Chart` and `PriorTable`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._data.series import difference
from .._model.blocks import CONCENTRATION, WIDE_SCALE, Declared
from .._model.forms.custom import CustomForm
from .._model.model import Model
from .._model.shocks import StudentPart
from .._model.shrinkage import GROUPS
from .._model.structure import AR_KEYS
from .._optimize.problem import Problem
from .density import Chart, LogDensity, PriorTable, own_prior
from .distribution import checked_setting

Prior = Mapping[str, Any] | LogDensity
Chosen = dict[str, np.ndarray]


def compiled_prior(model: Model, problem: Problem, prior: Prior | None) -> tuple[Chart, PriorTable]:
    """Return the prior of `model`, in the coordinates of `problem`, which may be shrunk more."""
    form, chosen = model.form, _checked_prior(model, prior)
    mapped = tuple(
        key for key in form.factors if not model.shrinkage and form.block(model.free, key).all()
    )
    has_sigma = "sigma" in form.shared
    is_partial = has_sigma and bool(np.tril(~form.block(model.free, "sigma"), -1).sum() == 0)
    own = own_prior(form, prior or {}) if isinstance(form, CustomForm) else None
    chart = Chart(problem.plan._replace(walled=False, shrunk=False), mapped, is_partial, own)

    table = _blank(model, problem)
    for key, block in _described(model).items():
        scale = chosen.get(f"{key}_scale", block.scale)
        match block.prior:
            case "coefficient" if key in mapped:
                table.taper[form.slices[key]] = 1
                form.block(table.stretch, key)[:] = scale / form.structure.m**0.5
            case "coefficient":
                form.block(table.precision, key)[:] = scale**-2.0
            case "located":
                _put_located(table, problem, key, chosen)
            case "covariance":
                _put_sigma(table, chart, problem, chosen)
            case "gamma":  # of shape 2, on `df - 2`
                place = form.slices[key]
                table.power[place], table.speed[place] = 2, 1
                table.rate[place] = np.exp(StudentPart.first) / scale
            case "held" | "own" | "uniform":  # no parameter; `own_prior`; `Part.log_prior`
                pass
            case _:
                raise ValueError(f"bayes.sample has no prior for {key}")
    if model.shrinkage:
        _put_shrinkage(table, problem)
    table.precision[~model.free] = 0
    return chart, table


def _described(model: Model) -> Declared:
    """Return the blocks whose prior is not that of `shrink`."""
    form, is_shrunk = model.form, model.is_shrunk
    return {key: form.declared[key] for key in form.keys if not form.block(is_shrunk, key).any()}


def _setting_shapes(model: Model) -> dict[str, tuple[int, ...]]:
    form, s, shapes = model.form, model.structure, dict[str, tuple[int, ...]]()
    if not isinstance(form, CustomForm):  # These may be given where they have nothing to set.
        shapes = {f"{key}_scale": s.shapes[key] for key in ("phi", "theta") if key in form.shapes}
        shapes |= {"sigma_scale": (s.m,), "concentration": ()}
    for key, block in _described(model).items():
        if block.prior == "located":
            shapes[f"{key}_loc"] = block.shape
        if block.prior in ("coefficient", "located", "gamma"):
            shapes[f"{key}_scale"] = block.shape
    return shapes


def _checked_prior(model: Model, prior: Prior | None) -> Chosen:
    """Return the settings that the user chose, as arrays of their full shapes."""
    form, shapes = model.form, _setting_shapes(model)
    own = list(form.own) if isinstance(form, CustomForm) else []
    if prior is None or (own and callable(prior)):
        return {}
    if isinstance(prior, Mapping) and model.shrinkage:
        for name in (f"{key}_scale" for key in form.lagged):
            if name in prior:
                raise ValueError(f"prior[{name!r}] does not go with shrink, which sets that prior")
    if not isinstance(prior, Mapping) or not set(prior) <= {*shapes, *own}:
        raise ValueError(
            f"prior must be a dict with keys among {', '.join([*own, *shapes])}, not {prior!r}"
        )
    return {
        name: np.broadcast_to(checked_setting(name, value, shapes[name]), shapes[name])
        for name, value in prior.items()
        if name not in own
    }


def _blank(model: Model, problem: Problem) -> PriorTable:
    """Return a flat prior."""
    size, groups = model.form.size, len(model.groups)
    shifted = size if model.regressors or model.form.in_levels else 0
    s, has_ar = model.structure, bool(set(AR_KEYS) & set(model.form.factors))
    is_mean_tied = has_ar and s.mean and not s.integration and model.varies("mu").all()
    return PriorTable(
        **{name: np.zeros(size + groups) for name in ("power", "rate", "speed", "taper")},
        **{name: np.zeros(size) for name in ("stretch", "loc", "precision", "looseness")},
        fixed=problem.coordinates.scaled(model.fixed)[0],
        groups=np.zeros((size, groups)),
        shift=np.zeros((shifted, shifted)),
        on_mean=np.eye(s.m if is_mean_tied else 0),
    )


def _put_located(table: PriorTable, problem: Problem, key: str, chosen: Chosen) -> None:
    """Give `mu`, `beta` or `level` its normal prior.

    An intercept's default is for its value at the data's averages, so no origin matters to it.
    """
    form, coordinates = problem.model.form, problem.coordinates
    place, offset, unit = form.slices[key], coordinates.offset[0], coordinates.unit[0]
    loc, scale, shift = _DEFAULT_LOCATED[key](problem)
    names = [f"{key}_loc", f"{key}_scale"]
    if shift.any() and any(name in chosen for name in names):
        if not all(name in chosen for name in names):
            raise ValueError(f"in this model, prior needs both {' and '.join(names)}, or neither")
        shift = np.zeros_like(shift)
    loc, scale = chosen.get(names[0], loc).ravel(), chosen.get(names[1], scale).ravel()
    if table.shift.size:
        if key == "mu":  # The search has already moved it to the regressors' `centre`.
            shift = shift - _on_own_slopes(problem, coordinates.centre)
        table.shift[place] = shift * unit / unit[place, None]
        loc = loc - shift @ offset
    table.loc[place] = (loc - offset[place]) / unit[place]
    table.precision[place] = (unit[place] / scale) ** 2


# A default: the mean and standard deviation of `block + shift @ vector`, in the user's units.
Located = tuple[np.ndarray, np.ndarray, np.ndarray]


def _default_mu(problem: Problem) -> Located:
    model, coordinates = problem.model, problem.coordinates
    form, s, (y, exog) = model.form, model.structure, _rows(problem)
    shift = np.zeros((s.m, form.size))
    if _is_about_its_mean(model):
        return np.nanmean(y, axis=0), WIDE_SCALE * np.nanstd(y, axis=0), shift
    offset, unit = (form.block(a[0], "mu") for a in (coordinates.offset, coordinates.unit))
    if model.form.in_levels:
        return _drift(problem), WIDE_SCALE * unit, shift
    exog = difference(exog[None], s.lags)[0]
    averages = np.tile(exog.mean(axis=0), (s.m, 1))
    if s.integration:
        averages[s.block(model.known, "integration") > 0] = np.diff(exog, axis=0).mean(axis=0)
    moved = _on_own_slopes(problem, averages - coordinates.centre) @ coordinates.offset[0]
    return offset + moved, WIDE_SCALE * unit, _on_own_slopes(problem, averages)


def _default_beta(problem: Problem) -> Located:
    """For uncorrelated regressors, the scale is in standard deviations of `y` over theirs."""
    form, coordinates = problem.model.form, problem.coordinates
    slopes, unit = (form.block(a[0], "beta") for a in (coordinates.offset, coordinates.unit))
    spread = np.sqrt(1 + ((slopes / unit) ** 2).sum(axis=1, keepdims=True))
    return np.zeros_like(unit), WIDE_SCALE * unit * spread, np.zeros((unit.size, form.size))


def _default_level(problem: Problem) -> Located:
    form, z = problem.model.form, _less_regression(problem)
    rank = form.shapes["level"][0]
    shift = np.zeros((rank, form.size))
    for j in range(rank):
        form.block(shift, "vectors")[j, :, j] = -np.nanmean(z, axis=0)
    return np.zeros(rank), WIDE_SCALE * np.nanstd(z, axis=0)[:rank], shift


_DEFAULT_LOCATED = {"mu": _default_mu, "beta": _default_beta, "level": _default_level}


def _rows(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return `y` and `exog` without their padding, and with any sums as averages."""
    series = problem.series
    levels = problem.structure.aggregation.as_levels(series.y)
    return levels[0, : series.lengths[0]], series.exog[0, : series.lengths[0]]


def _less_regression(problem: Problem) -> np.ndarray:
    y, exog = _rows(problem)
    return y - exog @ problem.model.form.block(problem.coordinates.offset[0], "beta").T


def _drift(problem: Problem) -> np.ndarray:
    """Return each series' average change, from its first value to its last."""
    changes = []
    for column in _less_regression(problem).T:
        first, last = np.flatnonzero(~np.isnan(column))[[0, -1]]
        changes.append((column[last] - column[first]) / max(last - first, 1))
    return np.array(changes)


def _on_own_slopes(problem: Problem, regressors: np.ndarray) -> np.ndarray:
    """Return the matrix that takes a vector to `beta` times each series' own `regressors`."""
    form, m = problem.model.form, problem.structure.m
    matrix = np.zeros((m, form.size))
    form.block(matrix, "beta")[range(m), range(m)] = regressors
    return matrix


def _is_about_its_mean(model: Model) -> bool:
    """Whether the process describes `y` itself, less a free mean."""
    s = model.structure
    is_plain = s.mean and not (s.lost or s.regressors or s.aggregation)
    return is_plain and bool(model.varies("mu").all())


def _put_sigma(table: PriorTable, chart: Chart, problem: Problem, chosen: Chosen) -> None:
    """Half-normal deviations, and LKJ correlations, whose partial ones are independent betas."""
    form, m = chart.plan.form, problem.structure.m
    unit = np.sqrt(np.diagonal(form.block(problem.coordinates.unit[0], "sigma")))
    spread = np.nanstd(_rows(problem)[0], axis=0) if _is_about_its_mean(problem.model) else unit
    scale = chosen.get("sigma_scale", WIDE_SCALE * spread) / unit
    taper = np.full((m, m), chosen.get("concentration", CONCENTRATION))
    if chart.partial_correlations:
        taper += (m - 2 - np.arange(m)) / 2
    place, own = form.slices["sigma"], form.stored(np.eye(m))
    table.power[place], table.speed[place] = own, 2 * own
    table.rate[place] = form.stored(np.diag(1 / (2 * scale**2)))
    table.taper[place] = form.stored(taper) * (1 - own)


def _put_shrinkage(table: PriorTable, problem: Problem) -> None:
    """A learned variance is scaled inverse chi-square: the prior whose mode `fit` finds."""
    model, shrinkage = problem.model, problem.model.shrinkage
    assert shrinkage
    if shrinkage.repulsion:
        raise ValueError("shrink['repulsion'] does not go with bayes.sample: leave it out")
    shape, size = shrinkage.shape(model.form, problem.sample), model.form.size
    has_prior = np.isfinite(shape.spread[0])
    table.loc[has_prior] = shape.mean[0, has_prior]
    table.precision[has_prior] = shape.precision(np.array([shrinkage.scales]))[0, has_prior]
    table.groups[:] = (shape.group[:, None] == np.arange(len(GROUPS))) & shrinkage.learned
    table.power[size:], table.rate[size:] = -shrinkage.confidence, shrinkage.confidence / 2
    table.speed[size:] = -2
