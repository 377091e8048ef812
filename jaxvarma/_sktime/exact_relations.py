"""Data with no noise in them, which `fit` refuses and sktime expects a forecaster to take."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from .._analysis.forecasts.updating import with_other_data
from .._calls import alerts
from .._calls.fit import Fit

_NOISE = 1e-5  # of a column's range, or of its size if it is constant
_SEED = 738_204_519_663  # Made-up data may come from a small seed, and the noise must differ.

Estimator = Callable[[pd.DataFrame, pd.DataFrame | None], Fit]


def estimate_anyway(estimate: Estimator, y: pd.DataFrame, exog: pd.DataFrame | None) -> Fit:
    """Return `estimate(y, exog)`, or if only a trace of noise makes that possible, warn and add it.

    Noise cures a column that is constant, a straight line, or determined by others, where the
    likelihood has no maximum. It cures no other refusal, so those are raised as they were.
    """
    try:
        return estimate(y, exog)
    except ValueError as error:
        refusal = error
    try:
        with alerts.gathering() as notes:
            noisy = estimate(_with_noise(y), exog)
        result = Fit(with_other_data(noisy._record, y, exog))
    except ValueError:
        raise refusal from None
    remedy = (
        f"The likelihood has no maximum: {refusal}. The estimates come from y with noise added, "
        f"{_NOISE:g} of its scale, so the forecasts take this to hold for ever, with almost no "
        "uncertainty."
    )
    alerts.warn([remedy, *notes])
    return result


def _with_noise(y: pd.DataFrame) -> pd.DataFrame:
    finite = y.astype(float).where(np.isfinite(y.astype(float)))
    spread, size = (finite.max() - finite.min()).to_numpy(), finite.abs().max().to_numpy()
    scale = np.select([spread > 0, size > 0], [spread, size], 1.0)
    return y + _NOISE * scale * np.random.default_rng(_SEED).standard_normal(y.shape)
