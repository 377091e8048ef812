"""A cheap approximation to the Fisher information, from the model's spectrum.

Its inverse is the search's first inverse Hessian, so the search takes nearly Newton steps from the
start, whatever the correlation or persistence of the data. It is never used for standard errors.
"""

import numpy as np

from .lag_algebra import at, damp, invert
from .problem import Problem
from .structure import Structure

_PAIRS = (("phi", "theta"), ("seasonal_phi", "seasonal_theta"))
_RIDGE = 3.0


def information(problem: Problem, members: np.ndarray, x: np.ndarray, ridge: float) -> np.ndarray:
    """Return the information at each `x`, `(jobs, size, size)`.

    `ridge` adds the precision of a prior on the whitened coefficients, since the information
    itself is singular wherever factors cancel.
    """
    s, n = problem.structure, problem.lengths[members].astype(float)
    sigma = s.block(x, "sigma")
    precision = invert(sigma)
    result = np.zeros((len(x), s.size, s.size))
    smooth = np.broadcast_to(np.eye(s.m), sigma.shape)  # the filter's gain for a constant
    rough = precision
    for ar, ma in _PAIRS:
        place = slice(s.slices[ar].start, s.slices[ma].stop)
        if place.start == place.stop:
            continue
        inside = 1 / (1 + 2 * s.spacing(ar) / n)  # A sample cannot resolve a sharper peak.
        phi, theta = damp(s.block(x, ar), inside), damp(s.block(x, ma), inside)
        result[:, place, place], passed = _lag_block(phi, theta, sigma, precision, n, ridge)
        rough = passed if ar == "phi" else rough
        one = np.ones(1)
        smooth = (invert(at(theta, one)) @ at(phi, one))[:, 0] @ smooth
    if s.design_width:
        constant = smooth.swapaxes(1, 2) @ precision @ smooth
        place = slice(s.slices["mu"].start, s.slices["beta"].stop)
        result[:, place, place] = _regression_block(s, problem.design[members], constant, rough)
    i, j = s.triangle
    count = np.where(i == j, 1, 2)
    pairs = precision[:, i[:, None], i] * precision[:, j[:, None], j]
    pairs += precision[:, i[:, None], j] * precision[:, j[:, None], i]
    place = s.slices["sigma"]
    result[:, place, place] = n[:, None, None] / 4 * pairs * np.outer(count, count)
    return result


def _lag_block(
    phi: np.ndarray,
    theta: np.ndarray,
    sigma: np.ndarray,
    precision: np.ndarray,
    n: np.ndarray,
    ridge: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the block of `(phi, theta)`, and the mean of the inverse spectrum.

    The block is the mean over frequencies of `(theta^-* sigma^-1 theta^-1) x (X sigma X*)`, where
    `X` takes the shocks to the lagged values and shocks that the coefficients multiply.
    """
    jobs, p, m, _ = phi.shape
    q = theta.shape[1]
    count = max(12, 3 * (p + q))
    grid = (np.arange(count) + 0.5) / count  # squared below: most data peak at low frequencies
    z, weight = np.exp(1j * np.pi * grid**2), (2 * grid / count)[:, None, None]
    ar, ma = at(phi, z), at(theta, z)
    undo = invert(ma)
    left = weight * (undo.conj().swapaxes(2, 3) @ precision[:, None] @ undo)
    delays = (z[:, None] ** np.arange(max(p, q)))[:, :, None, None]
    shocks = np.broadcast_to(-delays[:, :q] * np.eye(m), (jobs, count, q, m, m))
    lagged = np.concatenate([delays[:, :p] * (invert(ar) @ ma)[:, :, None], shocks], axis=2)
    lagged = lagged.reshape(jobs, count, -1, m)
    right = lagged.conj() @ sigma[:, None] @ lagged.swapaxes(2, 3)
    a, b = left.reshape(jobs, count, -1).swapaxes(1, 2), right.reshape(jobs, count, -1)
    product = n[:, None, None] * (a @ b).real
    block = product.reshape(jobs, m, m, p + q, m, p + q, m).transpose(0, 3, 1, 4, 5, 2, 6)
    prior = ridge * precision[:, :, None, :, None] * sigma[:, None, :, None, :]
    for lag in range(p + q):
        block[:, lag, :, :, lag] += prior
    passed = (ar.conj().swapaxes(2, 3) @ left @ ar).sum(axis=1).real
    return block.reshape(jobs, (p + q) * m * m, -1), passed


def _regression_block(
    s: Structure, design: np.ndarray, constant: np.ndarray, rough: np.ndarray
) -> np.ndarray:
    """Weigh a regressor's level by the inverse spectrum at zero, and its jumps by the mean one."""
    jumps = np.diff(design, axis=1, prepend=0, append=0)
    block = sum(
        weight[:, :, None, :, None] * (columns.swapaxes(1, 2) @ columns)[:, None, :, None, :]
        for weight, columns in ((constant, design), (rough / 2, jumps))
    )
    size = s.m * s.design_width
    order = np.argsort(s.regression(np.arange(s.size)).ravel())
    return np.reshape(block, (-1, size, size))[:, order[:, None], order]


def _inverse_on(matrix: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Invert the free rows and columns of positive matrices, leaving zeros in the others."""
    scale = free / np.sqrt(np.abs(np.diagonal(matrix, axis1=1, axis2=2)) + 1e-300)
    outer = scale[:, :, None] * scale[:, None]
    inverse = invert(matrix * outer + np.where(free, 1e-13, 1)[..., None] * np.eye(matrix.shape[1]))
    return (inverse + inverse.swapaxes(1, 2)) / 2 * outer


def first_inverse_hessian(
    problem: Problem, members: np.ndarray, x: np.ndarray, free: np.ndarray | None = None
) -> np.ndarray:
    """Return the inverse Hessian that a search from `x` starts with, in the entries `free`."""
    matrix = information(problem, members, x, _RIDGE)
    return _inverse_on(matrix, problem.model.free if free is None else free)
