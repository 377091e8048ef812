"""Names for the types of users' tables. pandas is imported only by a type checker."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import pandas as pd

Index: TypeAlias = "pd.Index"
DataFrame: TypeAlias = "pd.DataFrame"
Table: TypeAlias = "ArrayLike | pd.DataFrame | pd.Series"  # or a polars or Arrow table
Frame: TypeAlias = "np.ndarray | pd.DataFrame"  # a DataFrame if the user's table had labels
