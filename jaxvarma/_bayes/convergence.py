"""Whether chains have mixed: rank-normalised split R-hat and bulk effective sample size.

The estimators are NumPyro's. ArviZ would add the splitting and the ranks, but it is optional.
"""

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri
from scipy.stats import rankdata

LARGEST_R_HAT = 1.01
LEAST_ESS_PER_CHAIN = 100


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Return `(k,)` from `(chains, draws, k)`: the worse of the R-hats of centre and spread."""
    halves = _halves(draws)
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    with np.errstate(divide="ignore", invalid="ignore"):  # A stuck chain has no variance.
        return np.maximum(gelman_rubin(_scores(halves)), gelman_rubin(_scores(folded)))


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    """Return `(k,)` from `(chains, draws, k)`, at most `N log10(N)` for `N` draws in all."""
    scores = _scores(_halves(draws))
    total = scores.shape[0] * scores.shape[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        return 1 / np.maximum(1 / effective_sample_size(scores), 1 / (total * np.log10(total)))


def problems(
    draws: np.ndarray, names: list[str], divergences: int, thin: int = 1, target_accept: float = 0.9
) -> list[str]:
    """Return a sentence for each sign that the draws cannot be trusted, and then the remedies."""
    signs, settings = [], []
    ratios, sizes, least = r_hat(draws), bulk_ess(draws), LEAST_ESS_PER_CHAIN * len(draws)
    if not ratios.max() <= LARGEST_R_HAT:
        signs.append(
            f"R-hat is {ratios.max():.3f} for {names[ratios.argmax()]}, above {LARGEST_R_HAT}."
        )
    if not sizes.min() >= least:
        signs.append(
            f"The effective sample size is {sizes.min():.0f} for {names[sizes.argmin()]}, "
            f"below {least}."
        )
    if signs:
        # R-hat passes its limit by chance unless the effective sample is several times the least.
        factor = np.clip(5 * least / max(np.nan_to_num(sizes).min(), 1), 2, 10)
        advised = max(1000, round(int(factor * draws.shape[1]), -3))
        settings += [f"draws={advised}", "a warmup of 1000 or more"]
    if divergences:
        signs.append(f"{divergences} of {draws[..., 0].size * thin} transitions diverged.")
        settings += ["target_accept=0.99"] * (target_accept < 0.99)
    if not signs:
        return []
    first = f"Sample again with {' and '.join(settings)}. If that fails, try" if settings else "Try"
    return [
        *signs,
        f"{first} a model with fewer parameters, or the differences of any series that trends.",
    ]


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _scores(draws: np.ndarray) -> np.ndarray:
    """Replace each draw by the normal quantile of its rank among all chains."""
    ranks = rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)
