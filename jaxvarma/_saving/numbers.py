"""Numbers as JSON holds them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Content = dict[str, Any]  # a JSON object


def plain(values: ArrayLike) -> Any:
    """Return numbers as nested lists, with `None` for any that JSON cannot hold."""
    values = np.asarray(values, float)
    if np.isfinite(values).all():
        return values.tolist()
    return np.where(np.isfinite(values), values, np.array(None)).tolist()
