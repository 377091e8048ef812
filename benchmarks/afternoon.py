"""A new process fits, summarises and forecasts eight different models, once each."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

DATA = Path(__file__).parents[2] / "shared" / "reference" / "data"
STEPS = 8
NO_SEASONS = (0, 0, 0, 0)
ARIMA_ORDERS = [
    ((0, 1, 1), (0, 1, 1, 12)),
    ((1, 1, 0), (1, 1, 0, 12)),
    ((1, 1, 1), (0, 1, 1, 12)),
    ((2, 1, 0), (0, 1, 1, 12)),
    ((0, 1, 1), (1, 1, 1, 12)),
    ((1, 1, 1), NO_SEASONS),
    ((2, 1, 0), NO_SEASONS),
    ((0, 1, 2), NO_SEASONS),
]


def vector_models():
    """Yield the data, the order, and any regressor over the sample and the steps after it."""
    y = pd.read_csv(DATA / "us_macro.csv")
    for order in [(1, 0), (2, 0), (4, 0), (0, 1), (1, 1), (2, 1)]:
        yield y, order, None, None
    x = np.linspace(0, 1, len(y) + STEPS)[:, None]
    yield y, (1, 1), x[: len(y)], x[len(y) :]
    gapped = y.copy()
    gapped.iloc[50, 0] = gapped.iloc[120, 2] = np.nan
    yield gapped, (1, 1), None, None


def our_vectors():
    import jaxvarma as jv

    for y, order, exog, later in vector_models():
        fit = jv.fit(y, order, exog=exog)
        print(fit.summary(), fit.forecast(STEPS, later).lower)


def their_vectors():
    from statsmodels.tsa.statespace.varmax import VARMAX

    for y, order, exog, later in vector_models():
        fit = VARMAX(y, exog, order).fit(disp=False)
        print(fit.summary(), fit.get_forecast(STEPS, exog=later).conf_int())


def our_single():
    import jaxvarma as jv

    y = pd.read_csv(DATA / "log_air.csv")
    for order, seasons in ARIMA_ORDERS:
        fit = jv.fit(y, order, seasonal_order=None if seasons == NO_SEASONS else seasons)
        print(fit.summary(), fit.forecast(STEPS).lower)


def their_single():
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    y = pd.read_csv(DATA / "log_air.csv")
    for order, seasons in ARIMA_ORDERS:
        fit = SARIMAX(y, order=order, seasonal_order=seasons).fit(disp=False)
        print(fit.summary(), fit.get_forecast(STEPS).conf_int())


if len(sys.argv) > 1:
    warnings.simplefilter("ignore")
    globals()[sys.argv[1]]()
elif DATA.exists():
    from . import processes

    processes.header()
    for label, kind in [("Vector afternoon", "vectors"), ("Single-series afternoon", "single")]:
        processes.compare(label, [__file__, f"their_{kind}"], [__file__, f"our_{kind}"])
else:
    print("Skipped: there is no ../shared/reference, whose data cannot be shipped.")
