"""Nowcasts of US GDP growth in 2000 to 2019 from three monthly indicators, against a quarterly AR.

Each model is fitted every January, to the 20 years before. A nowcast is made when one, two or three
months of the quarter's production and employment are out, and one month fewer of its consumption.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import jaxvarma as jv

from . import common

FOLDER = Path(__file__).parents[2] / "shared" / "forecasting"
YEARS, WINDOW = range(2000, 2020), 20
INDICATORS = {"INDPRO": "production", "PAYEMS": "employment", "DPCERA3M086SBEA": "consumption"}
GROWTH = {"gdp": np.array([1, 2, 3, 2, 1]) / 3}
MODELS = {"VAR(1)": ((1, 0), None), "VAR(2) with shrink": ((2, 0), "auto")}

if not FOLDER.exists():
    print("Skipped: this needs FRED-MD and FRED-QD, in ../shared/forecasting.")
    sys.exit()


def read(name, frequency):
    table = pd.read_csv(FOLDER / name, index_col="date")
    return table.set_axis(pd.PeriodIndex(table.index, freq=frequency))


gdp = read("fred_qd.csv", "Q").GDPC1
monthly = read("fred_md.csv", "M")[list(INDICATORS)].rename(columns=INDICATORS)
monthly.insert(0, "gdp", gdp.set_axis(gdp.index.asfreq("M", "end")))


def fits_before(table, order, **options):
    samples = [table.loc[str(year - WINDOW) : str(year - 1)] for year in YEARS]
    return zip(YEARS, jv.fit_many(samples, order, stderr=None, **options), strict=True)


def autoregression():
    for year, fit in fits_before(gdp, (2, 0)):
        for value in gdp.loc[str(year)]:
            ahead = fit.forecast(1)
            yield ahead.mean.iloc[0, 0], ahead.stderr.iloc[0, 0]
            fit = fit.update([value])


def nowcasts(order, shrink):
    """Yield each quarter's three nowcasts, with their standard errors."""
    for year, fit in fits_before(monthly, order, aggregate=GROWTH, shrink=shrink):
        for quarter in monthly.loc[str(year)].to_numpy().reshape(4, 3, -1):
            found = []
            for months in (1, 2, 3):
                known = np.where(
                    np.arange(3)[:, None] < [0, months, months, months - 1], quarter, np.nan
                )
                ahead = fit.forecast(3, given=known, aggregated=True)
                found.append((ahead.mean.gdp.iloc[-1], ahead.stderr.gdp.iloc[-1]))
            yield found
            fit = fit.update(quarter)


def report(name, months, mean, stderr):
    errors = actual - mean
    gain = errors**2 - (actual - rival[0]) ** 2
    statistic = f"{gain.mean() / gain.std(ddof=1) * len(gain) ** 0.5:.1f}" if gain.any() else ""
    held = (np.abs(errors) < 1.96 * stderr).mean()
    common.row(name, months, f"{np.sqrt(np.mean(errors**2)):.3f}", f"{held:.0%}", statistic)


actual = gdp.loc[str(YEARS[0]) : str(YEARS[-1])].to_numpy()
rival = np.array([*autoregression()]).T
common.header("Model", "Months seen", "RMSE", "Coverage", "Diebold-Mariano")
report("Quarterly AR(2)", 0, *rival)
for name, model in MODELS.items():
    for months, found in enumerate(np.array([*nowcasts(*model)]).transpose(1, 2, 0), 1):
        report(name, months, *found)
