"""`sample`: data in, posterior draws out."""

import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.boundary import checked_count
from .._data.labels import Labels, Table, read_exog, read_y
from .._data.series import Series
from .._estimation.likelihood.preparation import Usage, problems
from .._estimation.screening import screen
from .._estimation.status import FitWarning
from .._model.aggregation import Aggregate, with_weights
from .._model.forms.factors import Factors
from .._model.model import Model
from .._model.shrinkage import Shrink
from .._model.specification import Order, SeasonalOrder, specify, without_steps
from .._runtime.programs import prefetch
from .._runtime.progress import progress_bar
from .chains import ChainOptions, Sampler
from .draws import NutsDraws, in_units, scales_at
from .gibbs import gibbs_draws
from .laws import Prior, chart_and_law
from .posterior import Posterior
from .starting import first_guess, fits_its_layout, to_fit
from .target import Target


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
    for name in without_steps("bayes.sample", others):
        raise TypeError(f"bayes.sample got an unexpected keyword argument {name!r}")
    if not isinstance(target_accept, Real) or not 0 < float(target_accept) < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}")
    schedule = ChainOptions(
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
    asked = (model, labels, series, prior, schedule, bool(progress))
    posterior = Posterior(_draw(*asked) if stationary else gibbs_draws(*asked))
    notes = [*posterior._draws.problems, *filter(None, [labels.times.irregularity()])]
    if notes:
        warnings.warn(" ".join(notes), FitWarning, stacklevel=2)
    return posterior


def target_of(
    model: Model, series: Series, prior: Prior | None, may_summarize: bool = False
) -> Target:
    """Return the posterior of one series, or raise if the data or the prior will not do."""
    if reason := screen(model, series)[0]:
        raise ValueError(reason)
    if not model.free.any():
        raise ValueError("fixed holds every parameter, so there is nothing to sample")
    ((_, problem),) = problems(to_fit(model), series, Usage(may_be_partial=may_summarize))
    return Target(problem, *chart_and_law(model, problem, prior))


def _draw(
    model: Model,
    labels: Labels,
    series: Series,
    prior: Prior | None,
    schedule: ChainOptions,
    progress: bool,
) -> NutsDraws:
    for may_summarize in (True, False):
        target = target_of(model, series, prior, may_summarize)
        prefetch(target.recipe)  # It compiles on another core while the fit does.
        target, guess = first_guess(target)
        if fits_its_layout(target, guess):
            break
    warmup, draws, chains = schedule.warmup, schedule.draws, schedule.chains
    with progress_bar(chains * (warmup + draws), "transitions", progress) as bar:
        sampler = Sampler.around(target, guess, schedule, bar.update)
        advised = sampler.warm_up(warmup)
        thin = schedule.thin or advised
        bar.total = chains * (warmup + draws * thin)
        path = sampler.draw(draws, thin)
    x = in_units(target, np.concatenate(path.points.image))
    scales = scales_at(target, np.concatenate(path.points.position))
    best, divergences = x[path.points.potential.argmin()], int(path.statistics.diverging.sum())
    found = (schedule._replace(thin=thin), x, scales, target.moving, best, divergences, False)
    return NutsDraws(model, labels, series, *found, target, path, sampler.root)
