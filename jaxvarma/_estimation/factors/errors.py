"""The covariance of a factor model's estimates.

The Hessian comes from differences of the exact gradient, at one pass for each direction. A small
model has all its directions measured. A large one has those that matter jointly: the dynamics, the
joint directions, and the series that say most about the factors. The approximate information fills
in the rest, through a block BFGS update.
"""

from typing import NamedTuple

import numpy as np

from ..._core.sizes import MOST_FOR_A_FACTOR_HESSIAN
from .information import Information
from .objective import FactorPoint, Objective

_STEP = 1e-5  # standard errors
_FLAT = 1e-5  # an eigenvalue, with the approximate information at 1
_LEADING = 2  # series for each factor


class Curvature(NamedTuple):
    """In the search's coordinates."""

    cov: np.ndarray
    is_void: np.ndarray  # the entries that the data do not determine
    is_indefinite: bool
    condition: float


def curvature(objective: Objective, point: FactorPoint) -> Curvature:
    """Return the inverse of minus the Hessian."""
    s, information = objective.s, Information(objective, point)
    chosen, is_whole = np.arange(s.m), objective.free.sum() <= MOST_FOR_A_FACTOR_HESSIAN
    if not is_whole:
        leading = np.argsort(-information.leverage)[: _LEADING * s.k]
        chosen = np.unique([*range(s.k), *leading, *objective.layout.carried])
    basis = information.directions(chosen)
    joint = information.joint * ~basis.any(axis=0)
    _, sizes, others = np.linalg.svd(joint, full_matrices=False)
    is_new = sizes > 1e-8 * sizes.max()
    basis = np.vstack([basis, others[is_new] * sizes[is_new, None]])
    turned = np.array([_turn(objective, point, one) for one in basis]).reshape(basis.shape)
    inner = basis @ turned.T
    values, vectors = np.linalg.eigh((inner + inner.T) / 2)
    is_flat = values < _FLAT
    reach = np.abs(basis.T @ vectors[:, is_flat]).max(axis=1, initial=0)
    root = vectors[:, ~is_flat] / np.sqrt(values[~is_flat])
    along, across = basis.T @ root, turned.T @ root
    if is_whole:
        cov = along @ along.T
    else:
        passed = information.blocks_solve(across)
        half = along @ (np.eye(root.shape[1]) + across.T @ passed) / 2 - passed
        cov = information.blocks_solve(np.eye(s.size))
        cov += np.hstack([along, half]) @ np.hstack([half, along]).T
    condition = values.max(initial=1) / max(values.min(initial=1), 1e-300)
    is_void = reach > 1e-2 * np.linalg.norm(basis, axis=0)
    return Curvature(cov, is_void & basis.any(axis=0), bool((values < -_FLAT).any()), condition)


def _turn(objective: Objective, point: FactorPoint, direction: np.ndarray) -> np.ndarray:
    """Return minus the Hessian times a direction. Past the model's edge, step the other way."""
    for step in (_STEP, -_STEP):
        if found := objective(point.z + step * direction):
            return (point.gradient - found.gradient) / step
    return 0 * direction


def score_products(
    objective: Objective, point: FactorPoint, inverse: np.ndarray, is_void: np.ndarray
) -> np.ndarray:
    """Return the sum of the outer products of the rows' scores, in the free coordinates.

    Entries that are `is_void` are set aside, so that the others keep their standard errors.
    """
    steps = 10 * _STEP * np.diag(np.sqrt(inverse.diagonal()).clip(1e-12, 1))[objective.free]
    changes = [objective.densities(point.z + h) - objective.densities(point.z - h) for h in steps]
    scores = np.reshape(changes, (-1, len(objective.y))) / (2 * steps.max(axis=1, keepdims=True))
    is_void = is_void[objective.free]
    return np.where(is_void | is_void[:, None], np.eye(len(scores)), scores @ scores.T)
