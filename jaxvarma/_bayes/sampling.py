"""`sample`: data in, posterior draws out, by NUTS or by Gibbs's sampler.

Gibbs's sampler, in NumPy, is for a VAR with `stationary=False`. Without `shrink` its prior is flat
in the lags and the intercept, and Jeffreys's for `sigma`; a plain VAR's draws are then independent.
With it, `sigma` has an inverse Wishart prior of `m + 2` degrees of freedom. `beta` has a wide
normal prior, since a flat one on a trend's slope would put all the weight on a unit root.
"""

import warnings
from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from .._core.params import checked_count
from .._data.labels import Labels, Table, read_exog, read_y
from .._data.series import Series
from .._families.var.estimator import Mode, prepared
from .._families.var.regression import Regression
from .._model.aggregation import Aggregate, with_weights
from .._model.blocks import WIDE_SCALE
from .._model.forms.factors import Factors
from .._model.model import Model
from .._model.shrinkage import NO_GROUP, Shrink
from .._model.specification import Order, SeasonalOrder, specify, without_prep
from .._optimize.problem import Usage, problems
from .._optimize.screening import screen
from .._optimize.status import FitWarning
from .._runtime.programs import prefetch
from .._runtime.progress import progress_bar
from .chains import ChainOptions, Sampler, first_guess, fits_its_layout, to_fit
from .density import Target
from .draws import Draws, NutsDraws, in_units, scales_at
from .posterior import Posterior
from .priors import Prior, compiled_prior

_LONGEST_WARMUP = 100  # for complete data: the chains start at the mode, and have nothing to tune
_TAILS = 5  # degrees of freedom of the proposal for the logarithms of the scales


def sample(
    y: Table,
    order: Order,
    *,
    seasonal_order: SeasonalOrder | None = None,
    mean: bool | None = None,
    exog: "Table | None" = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    cov: str = "full",
    shocks: str = "normal",
    shrink: Shrink | None = None,
    aggregate: Aggregate | None = None,
    volatility: str | None = None,
    stationary: bool = True,
    draws: int = 1000,
    warmup: int = 1000,
    chains: int = 2,
    thin: int | None = None,
    seed: int = 0,
    prior: Prior | None = None,
    target_accept: float = 0.9,
    progress: bool = True,
    **others: Any,
) -> Posterior:
    """Sample the posterior of a VARMA model with NUTS, always in float64.

    Args:
        y, order, seasonal_order, mean, exog, fixed, cov, shocks, aggregate, volatility: As in
            `fit`.
        stationary: As in `fit`. With `False`, the draws come from Gibbs's sampler.
        shrink: As in `fit`, but the scales that `fit` would learn are sampled.
        draws, warmup: Per chain. The chains run side by side, from around a shrunk fit.
        thin: The transitions from one draw to the next. By default the warm-up chooses: up to 4
            for a small model that mixes slowly, and otherwise 1.
        prior: Settings such as the keywords of `bayes.prior`, in the units of `y`. By default
            `mu_loc` is each series' mean, and `mu_scale` and `sigma_scale` are 2.5 times its
            standard deviation. A `Custom` form needs a NumPyro distribution under each key of its
            `start`, or a function from such a dict of arrays to their log density.
        target_accept: Nearer to 1, NUTS takes smaller steps and diverges less. After a divergence
            the draws begin again with a shorter step, at most three times.
        progress: Whether to show a progress bar.
        others: `fit`'s `transform`, `calendar` and `outliers` are refused, with advice.

    Raises `ValueError` for bad arguments or data. Signs of poor mixing issue one `FitWarning`.

    Returns:
        A `Posterior`, with the draws, their summary, forecasts and responses.

    Example:
        `bayes.sample(y, (1, 1)).forecast(8)`
    """
    if others.pop("noise", False):
        raise ValueError("noise does not go with bayes.sample: use bayes.VARMA in a NumPyro model")
    for name in without_prep("bayes.sample", others):
        raise TypeError(f"bayes.sample got an unexpected keyword argument {name!r}")
    if not isinstance(target_accept, Real) or not 0 < float(target_accept) < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}")
    options = ChainOptions(
        checked_count("draws", draws, 4),
        checked_count("warmup", warmup, 1),
        checked_count("chains", chains, 1),
        checked_count("seed", seed),
        float(target_accept),
        None if thin is None else checked_count("thin", thin, 1),
    )
    if isinstance(order, Factors):
        raise ValueError("Factors does not go with bayes.sample: use fit")
    values, labels = read_y(y)
    regressors, exog_labels = read_exog(exog, len(values), labels.index)
    model = specify(
        labels.names,
        exog_labels.names,
        order,
        seasonal_order,
        mean,
        fixed,
        cov,
        shrink=shrink,
        shocks=shocks,
        aggregate=with_weights(aggregate, labels.names, values),
        volatility=volatility,
        stationary=stationary,
    )
    series = Series.of([values], [regressors])
    if not stationary and prior is not None:
        raise ValueError("prior does not go with stationary=False: set the prior with shrink")
    if stationary and (reason := screen(model, series)[0]):
        raise ValueError(reason)
    if not model.free.any():
        raise ValueError("fixed holds every parameter, so there is nothing to sample")
    asked = (model, labels, series, options, bool(progress))
    posterior = Posterior(_nuts_draws(*asked, prior) if stationary else _gibbs_draws(*asked))
    notes = [*posterior._draws.problems, *filter(None, [labels.times.irregularity()])]
    if notes:
        warnings.warn(" ".join(notes), FitWarning, stacklevel=2)
    return posterior


def _nuts_draws(
    model: Model, labels: Labels, series: Series, options: ChainOptions, progress: bool, prior: Any
) -> NutsDraws:
    """Sample a stationary model, or raise if the prior will not do."""
    for may_summarize in (True, False):
        ((_, problem),) = problems(to_fit(model), series, Usage(may_be_partial=may_summarize))
        target = Target(problem, *compiled_prior(model, problem, prior))
        prefetch(target.key)  # It compiles on another core while the fit does.
        target, guess = first_guess(target)
        if fits_its_layout(target, guess):
            break
    warmup, draws, chains = options.warmup, options.draws, options.chains
    with progress_bar(chains * (warmup + draws), "transitions", progress) as bar:
        sampler = Sampler.around(target, guess, options, bar.update)
        advised = sampler.warm_up(warmup)
        thin = options.thin or advised
        bar.total = chains * (warmup + draws * thin)
        path = sampler.draw(draws, thin)
    x = in_units(target, np.concatenate(path.points.image))
    scales = scales_at(target, np.concatenate(path.points.position))
    best, divergences = x[path.points.potential.argmin()], int(path.statistics.diverging.sum())
    found = (options._replace(thin=thin), x, scales, target.moving, best, divergences, False)
    return NutsDraws(model, labels, series, *found, target, path, sampler.root)


def _gibbs_draws(
    model: Model, labels: Labels, series: Series, options: ChainOptions, progress: bool
) -> Draws:
    """Sample a VAR in levels. The arguments are as `sample` has checked them."""
    found, mode = prepared(model, series)
    is_slow = bool(found.gaps) or found.is_shared.any()
    warmup = options.warmup if is_slow else min(options.warmup, _LONGEST_WARMUP)
    are_independent = not is_slow and found.is_ordinary and bool(model.varies("sigma").all())
    warmup, thin = 0 if are_independent else warmup, options.thin or 1
    length, kept = warmup + options.draws * thin, []
    with progress_bar(options.chains * length, "transitions", progress) as bar:
        for rng in np.random.default_rng(options.seed).spawn(options.chains):
            chain = _Chain(found, mode, rng)
            for turn in range(1, length + 1):
                chain.advance()
                bar.update(1)
                if turn > warmup and (turn - warmup) % thin == 0:
                    kept.append((chain.point.copy(), chain.scales[: len(model.groups)]))
    points, scales = map(np.array, zip(*kept, strict=True))
    x, (best,) = found.reduced(points), found.reduced(mode.point[None])
    moving = np.append(model.free, chain.learned[: len(model.groups)])
    options = options._replace(thin=thin)
    return Draws(model, labels, series, options, x, scales, moving, best, 0, are_independent)


class _Chain:
    """A point and the prior's scales, which `advance` draws again block by block."""

    def __init__(self, found: Regression, mode: Mode, rng: np.random.Generator) -> None:
        s, shrinkage = found.s, found.model.shrinkage
        self.found, self.mode, self.rng = found, mode, rng
        self.point, self.scales = mode.point.copy(), mode.scales
        self.learned = np.isin(range(NO_GROUP), found.prior.group) & (
            shrinkage.learned if shrinkage else False
        )
        self.confidence = shrinkage.confidence if shrinkage else np.zeros(0)
        self.guesses = np.array(shrinkage.scales if shrinkage else ())
        self.prior_rows = (s.m + 2) * bool(shrinkage)
        self.prior_squares = np.diag(s.block(mode.point, "sigma").diagonal()) * bool(shrinkage)
        sizes = np.sqrt(np.square(found.smooth).mean(axis=0))
        self.of_beta = np.zeros(s.size)
        self.of_beta[found.shared] = (sizes[s.m :] / sizes[: s.m, None] / WIDE_SCALE) ** 2

    def advance(self) -> None:
        found, s = self.found, self.found.s
        rows = found.filled(self.point, self.rng).windows
        if found.is_ordinary and found.model.varies("sigma").all():
            self.point[found.own], root = found.ordinary(self.point, rows)
            self._draw_sigma(rows, found.n - len(root))  # with the coefficients integrated out
            noise = self.rng.standard_normal(found.own.shape) @ root.T
            self.point[found.own] += np.linalg.cholesky(s.block(self.point, "sigma")) @ noise
            return
        self._draw_coefficients(rows, found.free & ~found.is_shared, bool(self.learned.any()))
        if found.is_shared.any():
            self._draw_coefficients(rows, found.free & ~s.mask("phi"), False)
        self._draw_sigma(rows, found.n)

    def _draw_sigma(self, rows: np.ndarray, count: int) -> None:
        found, s, m = self.found, self.found.s, self.found.s.m
        squares, df = found.squares(self.point, rows) + self.prior_squares, count + self.prior_rows
        if found.model.varies("sigma").all():  # Bartlett's decomposition
            factor = np.tril(self.rng.standard_normal((m, m)), -1)
            factor += np.diag(np.sqrt(self.rng.chisquare(df - np.arange(m))))
            root = np.linalg.solve(factor, np.linalg.cholesky(squares).T)
            sigma = root.T @ root
        else:
            sigma = np.diag(squares.diagonal() / self.rng.chisquare(df, m))
        self.point[s.slices["sigma"]] = s.stored(sigma)
        self.point = np.where(found.model.free, self.point, found.fixed)

    def _draw_coefficients(self, rows: np.ndarray, chosen: np.ndarray, with_scales: bool) -> None:
        """Draw coefficients that the residuals are linear in. First draw any scales, with those
        coefficients integrated out.
        """
        found, point = self.found, self.point
        curvature = found.information(point, rows, chosen)
        score, offset = found.score(point, rows, found.n), point - found.prior.mean[0]

        def given(scales: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            precision = (found.prior.precision(scales[None])[0] + self.of_beta)[chosen]
            root = np.linalg.cholesky(curvature + np.diag(precision))
            pull = score[chosen] - precision * offset[chosen]
            half = solve_triangular(root, pull, lower=True, check_finite=False)
            evidence = half @ half - precision @ offset[chosen] ** 2
            evidence += np.log(precision[precision > 0]).sum() - 2 * np.log(root.diagonal()).sum()
            return evidence / 2, root, half

        evidence, root, half = given(self.scales)
        if with_scales:
            noise = self.rng.standard_t(_TAILS, NO_GROUP) * self.learned
            proposed = self.mode.scales * np.exp(noise * self._spreads)
            other = given(proposed)
            odds = other[0] - evidence + self._weight(proposed) - self._weight(self.scales)
            if odds > -self.rng.exponential():
                self.scales, (_, root, half) = proposed, other
        half = half + self.rng.standard_normal(len(half))
        point[chosen] += solve_triangular(root, half, trans="T", lower=True, check_finite=False)

    @cached_property
    def _spreads(self) -> np.ndarray:
        """About the posterior standard deviations of the logarithms of the scales."""
        belongs = self.found.prior.group[:, None] == np.arange(NO_GROUP)
        return (2 * (self.confidence + self.mode.shares**2 @ belongs)) ** -0.5

    def _weight(self, scales: np.ndarray) -> float:
        """Return the log of the scales' prior density, over that of proposing them."""
        own, centre, spread, weight, guess = (
            part[self.learned]
            for part in (scales, self.mode.scales, self._spreads, self.confidence, self.guesses)
        )
        prior = -weight * (np.log(own) + (guess / own) ** 2 / 2)
        proposal = -(_TAILS + 1) / 2 * np.log1p((np.log(own / centre) / spread) ** 2 / _TAILS)
        return float((prior - proposal).sum())
