"""Tests of restrictions on a fitted model: Wald's, Granger's and the likelihood ratio.

For Granger's, write the model as `Pi(B) y = a`, with `Pi = theta^-1 phi`. The past of the series
`C` is of no help in predicting the series `E` one row ahead if and only if the block `Pi[E, C]` is
zero at every lag.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._data.series import difference
from .._families.delta import (
    NOT_DYNAMIC,
    jacobian_along,
    lacking_errors,
    own_directions,
    reduced_directions,
)
from .._families.results import Results
from .._model.aggregation import series_position
from .._model.lag_algebra import multiply, response
from .._model.structure import AR_KEYS, LAG_KEYS, MA_KEYS, Structure
from .._optimize.status import Status
from .._prep.preprocessing import BoxCox
from .._runtime.compiler import own_settings
from .text import ChiSquare, chi_square

Restrictions = Callable[[dict[str, Array]], Any]
Which = Hashable | Iterable[Hashable]
_DEPENDENT = 1e-7  # the share of a restriction's standard error that earlier ones leave
_CONSISTENT = 1e-5  # in standard errors
_ROUNDING = 1e-11  # of a coefficient, with each series in units of its own innovation
_SEARCH_ERROR = 1e-3  # in a log-likelihood
_EQUAL = 1e-9
_SEASONAL = LAG_KEYS[2:]


def distance(values: np.ndarray, gradients: np.ndarray) -> tuple[ChiSquare, np.ndarray]:
    """Test `values == 0`, given their nonzero `gradients` `(values, directions)`.

    Each restriction in turn is freed of those before it. One with nothing left is not counted,
    and the second result says which of those contradict the others.
    """
    errors = np.linalg.norm(gradients, axis=1)
    rows, scores = gradients / errors[:, None], values / errors
    basis, found = np.zeros_like(rows), np.zeros(len(rows))
    count, contradictory = 0, np.zeros(len(rows), bool)
    for i, (row, score) in enumerate(zip(rows, scores, strict=True)):
        for _ in range(2):  # The second pass removes what rounding left of the first.
            overlap = basis[:count] @ row
            row, score = row - overlap @ basis[:count], score - overlap @ found[:count]
        if (size := np.linalg.norm(row)) > _DEPENDENT:
            basis[count], found[count] = row / size, score / size
            count += 1
        else:
            contradictory[i] = abs(score) > _CONSISTENT * (1 + abs(scores[i]))
    return chi_square(float(found @ found), count), contradictory


def wald(results: Results, function: Restrictions) -> ChiSquare:
    """See `Fit.wald`."""
    results.check_fitted()
    x, completed = results.estimates.x[0], results.model.form.completed
    own = own_directions(results)  # An entry of `coef` that follows from others moves with them.
    known, (void,) = (jacobian_along(completed, x, part) for part in (own.known, own.void[None]))
    values, jacobian = _linearized(results, function, known.any(axis=0) | (void != 0))
    if (jacobian[:, void != 0] != 0).any():
        raise lacking_errors(results, "this Wald test")
    gradients = jacobian @ known.T
    varies = gradients.any(axis=1)
    if (unmet := ~varies & (np.abs(values) > 1e-12)).any():
        i = unmet.argmax()
        raise ValueError(
            f"restriction {i} (counting from 0) is {values[i]:g}, and no free parameter moves it"
        )
    if not varies.any():
        raise ValueError("no free parameter moves the restrictions, so there is nothing to test")
    test, contradictory = distance(values[varies], gradients[varies])
    if contradictory.any():
        i = np.flatnonzero(varies)[contradictory.argmax()]
        raise ValueError(
            f"restriction {i} (counting from 0) contradicts those before it, or repeats them in "
            "another form: drop it"
        )
    return test


def _linearized(
    results: Results, function: Restrictions, moving: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the restrictions as one vector, and its Jacobian in the `moving` entries of `x`."""
    if not callable(function):
        raise ValueError(
            "wald takes a function of a dict like fit.coef, such as "
            f"lambda coef: coef['phi'][:, 0, 1], not {function!r}"
        )

    def flat(x: Array) -> tuple[Array, Array]:
        leaves = jax.tree.leaves(function(results.model.coefficients(x)))
        parts = [jnp.ravel(jnp.asarray(leaf)) for leaf in leaves]
        if not sum(map(len, parts)):
            raise ValueError("the function returned no restrictions")
        if any(part.dtype.kind not in "fi" for part in parts):
            raise ValueError("the function must return real numbers: write a - b for a == b")
        values = jnp.concatenate(parts).astype(float)
        return values, values

    try:
        with own_settings():
            found = jax.jacfwd(flat, has_aux=True)(jnp.asarray(results.estimates.x[0]))
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ValueError(
            "the function is differentiated by JAX, so it must use jax.numpy, not numpy or math"
        ) from error
    jacobian, values = map(np.asarray, found)
    jacobian = np.where(moving, jacobian, 0)
    if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
        raise ValueError("the function or its slope is NaN or infinite at the estimates")
    return values, jacobian


def granger(results: Results, cause: Which, effect: Which | None) -> ChiSquare:
    """See `Fit.granger`."""
    results.check_fitted()
    s, x = results.structure, results.reduced
    causes, effects = _checked_sides(results, cause, effect)
    spread = np.sqrt(np.diagonal(s.block(x, "sigma")))
    units = spread[effects, None] / spread[causes]

    def restrictions(x: np.ndarray) -> np.ndarray:
        found = _causal_blocks(s, effects, causes, x) / units
        return found.reshape(len(x), found.shape[1] * units.size)

    known, void = reduced_directions(results, NOT_DYNAMIC)
    if (np.abs(jacobian_along(restrictions, x, void[None])) > _ROUNDING).any():
        raise lacking_errors(results, "this test of causality")
    (values,), gradients = restrictions(x[None]), jacobian_along(restrictions, x, known).T
    varies = np.linalg.norm(gradients, axis=1) > _ROUNDING
    if (np.abs(values[~varies]) > _ROUNDING).any():
        raise ValueError("fixed coefficients make the cause matter, so there is nothing to test")
    if not varies.any():
        raise ValueError(
            "the model has no free coefficient by which the cause could matter, so there is "
            "nothing to test"
        )
    return distance(values[varies], gradients[varies])[0]


def _causal_blocks(
    s: Structure, effects: list[int], causes: list[int], x: np.ndarray
) -> np.ndarray:
    """Return coefficients of `phi[E,C] - theta[E,R] theta[R,R]^-1 phi[R,C]`, with `R` all but `E`.

    That is `Pi[E, C]` times an invertible factor, and just `phi[E, C]` if `theta[E, R]` is zero.
    With no third series, `Pi` is block triangular when each factor is, so their blocks serve.
    """
    ar_factors, ma_factors = ([s.block(x, key) for key in keys] for keys in (AR_KEYS, MA_KEYS))
    # Differences keep the zeros in place. Error correction does not, and has no seasons.
    if s.integration == "full":
        ar_factors[0] = multiply(ar_factors[0], s.projection(x)[:, None])
    if len(causes) + len(effects) == s.m:
        return np.concatenate(ar_factors + ma_factors, axis=1)[:, :, effects][..., causes]
    rest = [j for j in range(s.m) if j not in effects]
    lags, phi, theta = np.zeros(1, int), ar_factors[0][:, :0], ma_factors[0][:, :0]
    for key, ar, ma in zip(AR_KEYS, ar_factors, ma_factors, strict=True):
        own = np.arange(ar.shape[1] + ma.shape[1] * len(rest) // len(causes) + 1)
        lags = np.unique(lags + s.spacing(key) * own[:, None])
        phi, theta = multiply(phi, ar, s.spacing(key)), multiply(theta, ma, s.spacing(key))
    # Row by row, this solves theta[R,R] v = phi[R,C], and leaves the result in the rows E.
    feedback = theta * np.isin(np.arange(s.m), rest)
    found = response(feedback, phi, np.eye(s.m)[None, :, causes], lags[-1] + 1)
    return found[:, lags[1:]][:, :, effects]


def _checked_sides(
    results: Results, cause: Which, effect: Which | None
) -> tuple[list[int], list[int]]:
    names, causes = results.model.series, _positions(results, cause, "cause")
    if effect is None:
        if len(causes) == len(names):
            raise ValueError("cause holds every series, so none is left to be the effect")
        return causes, [j for j in range(len(names)) if j not in causes]
    effects = _positions(results, effect, "effect")
    if both := [j for j in causes if j in effects]:
        raise ValueError(f"{names[both[0]]!r} is in both cause and effect")
    return causes, effects


def _positions(results: Results, which: Which, argument: str) -> list[int]:
    """Return the positions of one series or several."""
    names = results.model.series
    if isinstance(which, Iterable) and not isinstance(which, str) and str(which) not in names:
        keys: list[object] = list(which)
    else:
        keys = [which]
    if not keys:
        raise ValueError(f"{argument} names no series")
    return sorted({series_position(key, names, argument) for key in keys})


def likelihood_ratio(smaller: Results, larger: Results) -> ChiSquare:
    """See `jaxvarma.likelihood_ratio`."""
    _check_maximum(smaller, "smaller")
    _check_maximum(larger, "larger")
    _check_same_likelihood(smaller, larger)
    few, many = (int(results.model.free.sum()) for results in (smaller, larger))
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


def _check_maximum(results: Results, argument: str) -> None:
    results.check_fitted()
    if results.model.shrinkage:
        raise ValueError(
            f"likelihood_ratio does not go with shrink: {argument} does not maximise the likelihood"
        )
    if not results.family.is_maximum:
        raise ValueError(
            f"likelihood_ratio does not go with method='multistep', which auto may choose: "
            f"{argument} does not maximise the likelihood"
        )
    if results.prep and (results.prep.design.schedule or results.prep.watch):
        raise ValueError(
            f"likelihood_ratio does not go with calendar or outliers: {argument} has effects that "
            "were chosen or shrunk on the same data. Put such effects in exog"
        )
    if results.is_updated:
        raise ValueError(
            f"likelihood_ratio does not go with update: the estimates of {argument} do not "
            "maximise the likelihood of the rows that it took in. Fit it to all the rows"
        )
    if results.status > Status.NOT_IDENTIFIED:
        raise ValueError(f"{argument} is not at a maximum: {results.estimates.message[0]}")


def _check_same_likelihood(smaller: Results, larger: Results) -> None:
    """Raise unless the two log-likelihoods are densities of the same numbers."""
    a, b = smaller.structure, larger.structure
    powers = [r.prep.transforms if r.prep else (BoxCox(),) * a.m for r in (smaller, larger)]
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
    trends = [_trends(results) for results in (smaller, larger)]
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
    if a.is_noisy != b.is_noisy:
        raise ValueError(
            "likelihood_ratio does not compare noise=False with noise=True: a variance of zero "
            "lies at an edge, where the ratio is not chi-square. Compare their aic"
        )
    if a.shocks != b.shocks:
        raise ValueError(
            "likelihood_ratio does not compare shocks='normal' with shocks='t': the normal lies at "
            "the edge of the t's, where the ratio is not chi-square. Compare their aic"
        )


def _trends(results: Results) -> str:
    """Say how the model takes the levels to a stationary series."""
    s, parts = results.structure, []
    if s.lags:
        parts.append(f"differences at the lags {list(s.lags)}")
    if s.integration == "diagonal":
        parts.append(f"d = {results.model.order[1]}")
    if s.integration == "full":
        rank = s.m - round(np.trace(s.projection(results.reduced)))
        parts.append(f"the cointegrating rank {rank}")
    return " and ".join(parts) or "no differences"


def _reasons_not_nested(smaller: Results, larger: Results) -> Iterator[str]:
    """Yield the ways in which the estimates of `smaller` are no point of the model `larger`."""
    a, b = smaller.structure, larger.structure
    if smaller.family.latent or larger.family.latent:
        yield from _reasons_among_factors(smaller, larger)
        return
    blocks = {key: a.block(smaller.reduced, key) for key in a.shapes}
    if set(_SEASONAL) & set(b.factors):
        for key in _SEASONAL:
            if a.spacing(key) != b.spacing(key) and key in b.keys and blocks[key].any():
                yield f"their seasonal periods are {a.spacing(key)} and {b.spacing(key)}"
    else:  # A long polynomial can hold a seasonal product.
        phi, theta = map(np.asarray, a.params(smaller.reduced)[:2])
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
    moves = larger.model.free  # which entries of the reduced form a free parameter moves
    if not larger.model.form.is_reduced:
        moves = larger.estimates.jacobian[0][:, moves].any(axis=1)
    broken = ~moves & _differ(b.join(blocks | regression), larger.reduced)
    for key in b.keys:
        if broken[b.slices[key]].any():
            yield f"larger holds an entry of {key} at a value that smaller does not"
    yield from _freed_entries(smaller, larger)


def _reasons_among_factors(smaller: Results, larger: Results) -> Iterator[str]:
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


def _differ(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.abs(a - b) > _EQUAL * np.maximum(np.abs(a), np.abs(b)) + _EQUAL**2


def _regression_in(smaller: Results, larger: Results) -> dict[str, np.ndarray] | None:
    """Return the `mu` and `beta` by which `larger` gives the regression of `smaller`, if any do."""
    a, b = smaller.structure, larger.structure
    own, other = (_columns(results) for results in (smaller, larger))
    mu = a.block(smaller.reduced, "mu").reshape(a.m, int(a.mean))
    coefficients = np.hstack([mu, a.block(smaller.reduced, "beta")])
    own, coefficients = own[:, coefficients.any(axis=0)], coefficients[:, coefficients.any(axis=0)]
    sizes, scale = (np.linalg.norm(c, axis=0).clip(1e-300) for c in (own, other))
    weights = np.linalg.lstsq(other / scale, own / sizes)[0]
    if (np.linalg.norm(other / scale @ weights - own / sizes, axis=0) > 1e-7).any():
        return None
    weights = np.where(np.abs(weights) > 1e-7, weights, 0) * sizes / scale[:, None]
    return b.regression_blocks(coefficients @ weights.T)


def _columns(results: Results) -> np.ndarray:
    """Return the differenced regressors, after a column of ones if there is a mean."""
    (exog,) = difference(results.data.exog, results.structure.lags)
    return np.hstack([np.ones((len(exog), int(results.structure.mean))), exog])


def _freed_entries(smaller: Results, larger: Results) -> Iterator[str]:
    """Compare the own entries of like parameterisations, which may all move the reduced form."""
    form = larger.model.form
    if type(form) is not type(smaller.model.form) or "sigma" not in form.shared:
        return
    values = dict(zip(smaller.model.names, smaller.estimates.x[0], strict=True))
    for i in np.flatnonzero(form.mask(*form.own) & ~larger.model.free):
        name = larger.model.names[i]
        if name in values and _differ(values[name], larger.model.fixed[i]):
            yield f"larger holds {name} at a value that smaller does not"
