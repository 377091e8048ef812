"""What a matrix of second derivatives can be trusted for, and the covariance that it gives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

WORST_CONDITION = 1e10
_LOADING = 1e-4  # a parameter's share in a flat direction, for it to count as involved


class Inspection(NamedTuple):
    """What a batch of symmetric matrices, scaled to a unit diagonal, can be trusted for."""

    matrix: np.ndarray
    inverse: np.ndarray  # over the sound directions only
    condition: np.ndarray  # infinite if not positive definite
    involved: np.ndarray  # which entries take part in a flat or negative direction
    indefinite: np.ndarray


def inspect(matrix: np.ndarray) -> Inspection:
    """Invert what can be inverted, and find the entries that the rest involves."""
    finite = np.isfinite(matrix).all(axis=(1, 2))
    matrix = np.where(finite[:, None, None], matrix, 0)
    diagonal = np.abs(np.diagonal(matrix, axis1=1, axis2=2))
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    sizes, directions = np.linalg.eigh(matrix * scale[:, :, None] * scale[:, None])
    floor = sizes.max(axis=1, keepdims=True, initial=0) / WORST_CONDITION
    sound, smallest = sizes > floor, sizes.min(axis=1, initial=1)
    basis = directions * scale[:, :, None] * (sound / np.sqrt(np.where(sound, sizes, 1)))[:, None]
    ratio = sizes.max(axis=1, initial=1) / np.where(smallest > 0, smallest, 1)
    return Inspection(
        matrix=matrix,
        inverse=basis @ basis.swapaxes(1, 2),
        condition=np.where(smallest > 0, ratio, np.inf),
        involved=(directions**2 * ~sound[:, None]).sum(axis=2) > _LOADING**2,
        indefinite=smallest < -floor[:, 0],
    )


def sandwich(kind: str, inverse: np.ndarray, products: Callable[[], np.ndarray]) -> np.ndarray:
    """Return a batch of covariances of one `kind` of `stderr`, from the `inverse` Hessians.

    `products` gives the sums of the outer products of the rows' scores, if they are needed.
    """
    if kind == "opg":
        seen = inspect(products())
        return without(seen.inverse, seen.involved)
    return inverse @ products() @ inverse if kind == "robust" else inverse


def without(cov: np.ndarray, void: np.ndarray) -> np.ndarray:
    """Return covariances with NaN in the rows and columns of the `void` entries."""
    return np.where(void[:, :, None] | void[:, None], np.nan, cov)


def squared_distance(gradient: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """Return how far each member is from a stationary point, in standard errors, squared."""
    return (gradient[:, None] @ inverse @ gradient[:, :, None])[:, 0, 0]
