"""`auto`'s check of its own intervals, on the latest rows of the sample.

Resampled residuals cover the sample as a whole by construction. They can still fail at its end,
which is what a forecast starts from.
"""

from dataclasses import replace

import numpy as np

from ..._estimation.record import Checks, Record
from ..._reports.steps import listed

_LATEST = 0.1  # of the rows, within the bounds below
_FEWEST, _MOST = 12, 200
_FALSE_ALARM = 1e-3
_ALLOWED_MISSES = 0.3  # of the 80% intervals, since misses come in runs
_GARCH_SHORTFALL = 1.1  # the latest standardised residuals' size over the whole sample's
_SHORT = 12  # observations


def calibrated(record: Record) -> tuple[Record, Checks]:
    """Widen the intervals of any series that the latest rows fell outside too often, and say so."""
    from scipy.special import bdtrc

    assert record.noise
    pool, names = record.noise.pool, record.labels.names
    count = int(np.clip(_LATEST * len(pool), _FEWEST, _MOST))
    lower, upper = np.quantile(pool, [0.1, 0.9], axis=0)
    latest, reach = pool[-count:] - (upper + lower) / 2, (upper - lower) / 2
    misses = (np.abs(latest) > reach).sum(axis=0)
    fails = (bdtrc(misses - 1, len(latest), _ALLOWED_MISSES) < _FALSE_ALARM) & (reach > 0)
    ratios = np.quantile(np.abs(latest), 0.8, axis=0) / np.where(reach > 0, reach, np.inf)
    # GARCH returns to the sample's variance. If it has lately fallen short, that level has risen.
    fails |= (record.equation.arch > 0) & (ratios > _GARCH_SHORTFALL)
    lines = []
    if fails.any():
        by_slot = record.noise.by_slot * np.where(fails, ratios, 1)
        record = replace(
            record, noise=record.noise._replace(by_slot=by_slot), known_memory=record.memory
        )
        text = f"widened for {listed(names, fails)}, too narrow in the last {len(latest)} rows"
        lines.append(("Calibration", text))
    if (
        is_short := ((~np.isnan(record.data.y[0])).sum(axis=0) < _SHORT)
        & (record.equation.deviations > 0)
    ).any():
        text = f"{listed(names, is_short)}: under {_SHORT} observations cannot check the intervals."
        lines.append(("Caution", text))
    return record, lines
