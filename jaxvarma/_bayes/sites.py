"""The draws under the names of NumPyro's sites."""

import numpy as np

from .._core.params import Params
from .draws import NutsDraws, in_units, scales_at
from .target import Target


def sites_at(draws: NutsDraws, positions: np.ndarray, images: np.ndarray) -> dict[str, np.ndarray]:
    """Return the sites of positions and their search vectors, which lead with chain and draw."""
    model, target, lead = draws.model, draws.target, positions.shape[:2]
    positions, images = (a.reshape(-1, a.shape[2]) for a in (positions, images))
    sites = model.coefficients(in_units(target, images))
    if model.shrinkage:
        sites["shrink"] = scales_at(target, positions)
    elif model.form.is_plain and model.free.all() and set(sites) <= set(Params._fields):
        sites |= _raw_sites(target, positions, images)
    return {key: value.reshape(*lead, *value.shape[1:]) for key, value in sites.items()}


def _raw_sites(target: Target, positions: np.ndarray, images: np.ndarray) -> dict[str, np.ndarray]:
    """Return what `bayes.prior` samples, so that `Predictive` can replay a model that calls it."""
    form, law = target.chart.plan.form, target.law
    root = np.linalg.cholesky(form.block(images, "sigma"))
    deviations = np.linalg.norm(root, axis=2)
    sites = {f"{key}_raw": form.block(positions, key) for key in target.chart.mapped}
    sites["sd_raw"] = deviations * np.sqrt(2 * np.diagonal(form.block(law.rate, "sigma")))
    if form.structure.m > 1:
        sites["corr_root"] = root / deviations[..., None]
    if "mu" in form.keys:
        sites["mu_raw"] = form.block((images - law.loc) * np.sqrt(law.precision), "mu")
    return sites
