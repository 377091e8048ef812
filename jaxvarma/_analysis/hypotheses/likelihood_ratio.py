"""The likelihood ratio test, for pairs of fits whose ratio is chi-square."""

from collections.abc import Iterator

import numpy as np

from ..._data.series import difference
from ..._data.steps.transform import BoxCox
from ..._estimation.record import Record
from ..._estimation.status import Status
from ..._model.structure import LAG_KEYS
from ..chi_square import ChiSquare, chi_square

_SEARCH_ERROR = 1e-3  # in a log-likelihood
_EQUAL = 1e-9
_SEASONAL = LAG_KEYS[2:]


def likelihood_ratio(smaller: Record, larger: Record) -> ChiSquare:
    """See `jaxvarma.likelihood_ratio`."""
    _check_maximum(smaller, "smaller")
    _check_maximum(larger, "larger")
    _check_same_likelihood(smaller, larger)
    few, many = (int(record.model.free.sum()) for record in (smaller, larger))
    if few >= many:
        raise ValueError(
            f"the models are not nested in this order: smaller has {few} free parameters, and "
            f"larger has {many}"
        )
    for reason in _reasons_not_nested(smaller, larger):
        raise ValueError(f"the models are not nested: {reason}")
    gain = larger.estimates.loglike[0] - smaller.estimates.loglike[0]
    if gain < -_SEARCH_ERROR:
        raise ValueError(
            f"the log-likelihood of larger is {-gain:.4g} below that of smaller. Either the models "
            "are not nested, or larger is at a local maximum: fit it again with more starts"
        )
    return chi_square(2 * max(gain, 0), many - few)


def _check_maximum(record: Record, argument: str) -> None:
    record.check_fitted()
    if record.model.shrinkage:
        raise ValueError(
            f"likelihood_ratio does not go with shrink: {argument} does not maximise the likelihood"
        )
    if not record.family.is_maximum:
        raise ValueError(
            f"likelihood_ratio does not go with method='multistep', which auto may choose: "
            f"{argument} does not maximise the likelihood"
        )
    if record.steps and (record.steps.design.schedule or record.steps.watch):
        raise ValueError(
            f"likelihood_ratio does not go with calendar or outliers: {argument} has effects that "
            "were chosen or shrunk on the same data. Put such effects in exog"
        )
    if record.is_updated:
        raise ValueError(
            f"likelihood_ratio does not go with update: the estimates of {argument} do not "
            "maximise the likelihood of the rows that it took in. Fit it to all the rows"
        )
    if record.status > Status.NOT_IDENTIFIED:
        raise ValueError(f"{argument} is not at a maximum: {record.estimates.message[0]}")


def _check_same_likelihood(smaller: Record, larger: Record) -> None:
    """Raise unless the two log-likelihoods are densities of the same numbers."""
    a, b = smaller.structure, larger.structure
    powers = [r.steps.transforms if r.steps else (BoxCox(),) * a.m for r in (smaller, larger)]
    if powers[0] != powers[1]:
        raise ValueError("the models are not nested: they differ in transform. Compare their aic")
    if not np.array_equal(smaller.data.y, larger.data.y, equal_nan=True):
        raise ValueError("the fits are to different data, so their likelihoods cannot be compared")
    if a.aggregation != b.aggregation:
        raise ValueError("the models are not nested: they differ in aggregate")
    if (a.lost, a.stationary) != (b.lost, b.stationary) and not (a.stationary and b.stationary):
        raise ValueError(
            "with stationary=False a likelihood is conditional on the first p rows, so both fits "
            "need that option and the same p: hold the later lags of smaller at 0 with fixed"
        )
    trends = [_trends(record) for record in (smaller, larger)]
    if trends[0] != trends[1]:
        raise ValueError(
            f"the models are not nested: smaller has {trends[0]}, and larger has {trends[1]}. "
            "Their likelihoods describe different things"
        )
    kinds = {(r.model.method == "conditional", r.model.truncate) for r in (smaller, larger)}
    if len(kinds) > 1:
        raise ValueError(
            "the fits differ in method or truncate, so in the likelihood that they use"
        )
    if a.shocks.varies != b.shocks.varies:
        raise ValueError(
            "likelihood_ratio does not compare a constant variance with volatility='garch': "
            "without arch, garch means nothing, so the ratio is not chi-square. Compare their aic"
        )
    if a.shocks != b.shocks:
        raise ValueError(
            "likelihood_ratio does not compare shocks='normal' with shocks='t': the normal lies at "
            "the edge of the t's, where the ratio is not chi-square. Compare their aic"
        )


def _trends(record: Record) -> str:
    """Say how the model takes the levels to a stationary series."""
    s, parts = record.structure, []
    if s.lags:
        parts.append(f"differences at the lags {list(s.lags)}")
    if s.integration == "diagonal":
        parts.append(f"d = {record.model.order[1]}")
    if s.integration == "full":
        parts.append(f"the cointegrating rank {s.m - round(np.trace(s.projection(record.plain)))}")
    return " and ".join(parts) or "no differences"


def _reasons_not_nested(smaller: Record, larger: Record) -> Iterator[str]:
    """Yield the ways in which the estimates of `smaller` are no point of the model `larger`."""
    a, b = smaller.structure, larger.structure
    if smaller.family.latent or larger.family.latent:
        yield from _reasons_among_factors(smaller, larger)
        return
    blocks = {key: a.block(smaller.plain, key) for key in a.shapes}
    if set(_SEASONAL) & set(b.factors):
        for key in _SEASONAL:
            if a.spacing(key) != b.spacing(key) and key in b.keys and blocks[key].any():
                yield f"their seasonal periods are {a.spacing(key)} and {b.spacing(key)}"
    else:  # A long polynomial can hold a seasonal product.
        phi, theta = map(np.asarray, a.params(smaller.plain)[:2])
        blocks |= dict.fromkeys(_SEASONAL, phi[:0]) | {"phi": phi, "theta": theta}
    for key in LAG_KEYS:
        lags, count = blocks[key], b.shapes[key][0]
        if (np.abs(lags[count:]) > _EQUAL).any():
            yield f"smaller has lags of {key} that larger lacks"
        blocks[key] = np.concatenate([lags, np.zeros((count, b.m, b.m))])[:count]
    regression = _regression_in(smaller, larger)
    if regression is None:
        yield "smaller has a mean or a regressor that larger lacks"
        return
    broken = _held(larger) & _differ(b.join(blocks | regression), larger.plain)
    for key in b.keys:
        if broken[b.slices[key]].any():
            yield f"larger holds an entry of {key} at a value that smaller does not"
    yield from _freed_entries(smaller, larger)


def _reasons_among_factors(smaller: Record, larger: Record) -> Iterator[str]:
    """Entries are matched by their labels. One that a model lacks is held at zero."""
    if len({r.structure.shapes.get("loadings") for r in (smaller, larger)}) > 1:
        raise ValueError(
            "likelihood_ratio compares Factors only with Factors of the same k: otherwise the "
            "ratio is not chi-square. Compare their bic"
        )
    held = [dict(zip(r.model.names, r.model.fixed, strict=True)) for r in (smaller, larger)]
    for name in held[0] | held[1]:
        own, other = (values.get(name, 0.0) for values in held)
        if not np.isnan(other) and own != other:
            yield f"larger holds {name} at a value that smaller does not"
    if _regression_in(smaller, larger) is None:
        yield "smaller has a mean or a regressor that larger lacks"


def _held(record: Record) -> np.ndarray:
    """Return which entries of the plain vector no free parameter moves."""
    if record.model.form.is_plain:
        return ~record.model.free
    return ~record.estimates.jacobian[0][:, record.model.free].any(axis=1)


def _differ(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.abs(a - b) > _EQUAL * np.maximum(np.abs(a), np.abs(b)) + _EQUAL**2


def _regression_in(smaller: Record, larger: Record) -> dict[str, np.ndarray] | None:
    """Return the `mu` and `beta` by which `larger` gives the regression of `smaller`, if any do."""
    a, b = smaller.structure, larger.structure
    own, other = (_columns(record) for record in (smaller, larger))
    mu = a.block(smaller.plain, "mu").reshape(a.m, int(a.mean))
    coefficients = np.hstack([mu, a.block(smaller.plain, "beta")])
    own, coefficients = own[:, coefficients.any(axis=0)], coefficients[:, coefficients.any(axis=0)]
    sizes, scale = (np.linalg.norm(c, axis=0).clip(1e-300) for c in (own, other))
    weights = np.linalg.lstsq(other / scale, own / sizes)[0]
    if (np.linalg.norm(other / scale @ weights - own / sizes, axis=0) > 1e-7).any():
        return None
    weights = np.where(np.abs(weights) > 1e-7, weights, 0) * sizes / scale[:, None]
    return b.regression_blocks(coefficients @ weights.T)


def _columns(record: Record) -> np.ndarray:
    """Return the differenced regressors, after a column of ones if there is a mean."""
    (exog,) = difference(record.data.exog, record.structure.lags)
    return np.hstack([np.ones((len(exog), int(record.structure.mean))), exog])


def _freed_entries(smaller: Record, larger: Record) -> Iterator[str]:
    """Compare the own entries of two forms of one kind, which may all move the plain vector."""
    form = larger.model.form
    if type(form) is not type(smaller.model.form) or "sigma" not in form.shared:
        return
    values = dict(zip(smaller.model.names, smaller.estimates.x[0], strict=True))
    for i in np.flatnonzero(form.mask(*form.own) & ~larger.model.free):
        name = larger.model.names[i]
        if name in values and _differ(values[name], larger.model.fixed[i]):
            yield f"larger holds {name} at a value that smaller does not"
