"""Numbers as JSON holds them."""

import base64
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._data.memo import kept

Content = dict[str, Any]  # a JSON object
_lower = kept(np.tril_indices)


def as_json(values: ArrayLike) -> Any:
    """Return numbers as nested lists, with `None` for any that JSON cannot hold."""
    values = np.asarray(values, float)
    if np.isfinite(values).all():
        return values.tolist()
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def triangle(matrix: np.ndarray) -> Any:
    """Return the lower triangle of a symmetric matrix, as a flat list."""
    return as_json(matrix[_lower(len(matrix))])


def symmetric(values: list, size: int) -> np.ndarray:
    """Invert `triangle`."""
    matrix, lower = np.zeros((size, size)), _lower(size)
    matrix[lower] = matrix.T[lower] = np.array(values, float).reshape(len(lower[0]))
    return matrix


def packed(value: np.ndarray | int) -> Any:
    """An array is its little-endian bytes in base64: a panel's would be slow to write as text."""
    if not isinstance(value, np.ndarray):
        return int(value)
    kind = value.dtype.newbyteorder("<")
    text = base64.b64encode(value.astype(kind).tobytes()).decode()
    return {"type": kind.str, "shape": value.shape, "bytes": text}


def unpacked(content: Any) -> Any:
    """Invert `packed`."""
    if not isinstance(content, dict):
        return content
    values = np.frombuffer(base64.b64decode(content["bytes"]), content["type"])
    return values.reshape(content["shape"])
