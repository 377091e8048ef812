"""Move points into the stationary, invertible region, keeping their fixed entries."""

from collections.abc import Callable

import numpy as np

from .blocks import Blocks
from .forms.base import Form
from .lag_algebra import damp, radius, reflect
from .model import Model
from .starts.base import AR_START, MA_START
from .structure import AR_KEYS, MA_KEYS, Structure

AR_WALL = 1 - 1e-8
_MA_WALL = 1 + 1e-8


def wall(key: str) -> float:
    """Return the modulus that the inverse roots of the factor `key` must stay below."""
    return AR_WALL if key in AR_KEYS else _MA_WALL


def radii(structure: Structure, x: np.ndarray) -> dict[str, np.ndarray]:
    """Return the largest inverse root's modulus for each factor of the vectors `x`."""
    return {key: radius(structure.block(x, key)) for key in structure.factors}


def _is_inside(key: str, size: np.ndarray) -> np.ndarray:
    return size < wall(key)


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
        if not (_is_inside(key, size) or (key in MA_KEYS and size < 1 + 1e-6)):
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
        for j in np.flatnonzero(~_is_inside(key, size)):
            c[j] = _best_over_free(c[j], free, lambda c: max(float(radius(c)), 0.9))
            if not _is_inside(key, radius(c[j])):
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
