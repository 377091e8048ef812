"""Whether a fit has left only noise."""

from dataclasses import dataclass

import numpy as np

from ..._core.sizes import MOST_SERIES
from ..._estimation.record import Checks, Record
from ..._estimation.status import Status
from ..._model.structure import Structure
from ..chi_square import ChiSquare
from ..tails import normal_scores
from ..text import Report, aligned, labelled
from . import correlations, innovations, roots, whiteness
from .correlations import SIGN_KEY, LagMatrices, sign_table

_STALE = ("Checks", "the residual tests above predate the rows that update took in")


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Report):
    """What `Fit.diagnose` returns. A small `p_value` speaks against the model."""

    series: tuple[str, ...]
    lags: int
    cross_correlation: LagMatrices  # of the rescaled residuals
    hosking: ChiSquare
    li_mcleod: ChiSquare
    normality: ChiSquare
    skewness: np.ndarray  # of each series' residual, less its regression on those before it
    kurtosis: np.ndarray
    inverse_roots: dict[str, np.ndarray]
    cancellations: tuple[roots.Cancellation, ...]
    _is_student: bool  # Then every test is on the residuals' normal scores.

    @property
    def _checks(self) -> Checks:
        return [
            ("Portmanteau", f"Hosking {self.hosking} (to lag {self.lags})"),
            ("", f"Li-McLeod {self.li_mcleod}"),
            ("Shape of the t", f"Jarque-Bera on normal scores {self.normality}")
            if self._is_student
            else ("Normality", f"Jarque-Bera {self.normality}"),
            *roots.root_checks(self.inverse_roots, self.cancellations),
        ]

    def _lines(self) -> list[str]:
        shapes = [["series", "skewness", "kurtosis"]] + [
            [name, f"{skewness:.2f}", f"{kurtosis:.2f}"]
            for name, skewness, kurtosis in zip(
                self.series, self.skewness, self.kurtosis, strict=True
            )
        ]
        listed = [
            (key, ", ".join(map(roots.spelled, z[z.imag >= 0])))
            for key, z in self.inverse_roots.items()
        ]
        return [
            *labelled(self._checks),
            *["", "Residual cross-correlations", *sign_table(self.cross_correlation, self.series)],
            *[*SIGN_KEY, "", *aligned(shapes)],
            *(["", "Inverse roots", *labelled(listed)] if listed else []),
        ]


def diagnose(record: Record, lags: int | None) -> Diagnostics:
    """Test the one-step residuals, and look at the roots."""
    s, x = record.structure, record.plain
    standardized = correlations.trimmed(
        normal_scores(innovations.standardized(record), float(s.df(x)))
    )
    seen = ~np.isnan(standardized)
    counts = seen.sum(axis=0)
    _check_residuals(standardized, counts, record.model.series)
    lags = default_lags(s, len(seen)) if lags is None else lags
    lags = correlations.checked_lags(lags, len(seen), s.m, "residuals")
    pairs, z = correlations.pair_counts(seen, lags), whiteness.orthonormal(standardized, seen)
    rescaled = innovations.rescaled(record, standardized)
    moments, found = whiteness.shape_moments(z, counts), roots.factor_roots(s, x)
    return Diagnostics(
        record.model.series,
        lags,
        correlations.cross_correlation(correlations.standardize(rescaled)[0], pairs),
        *whiteness.portmanteau(z, pairs, fitted_within(record, lags)),
        whiteness.jarque_bera(*moments, counts),
        *moments,
        found,
        () if record.model.shrinkage or record.family.latent else roots.cancellations(s, x, found),
        "df" in s.shocks.keys,
    )


def headline(record: Record) -> Checks:
    """Return the summary's lines. Where there can be no tests, they say why."""
    if record.status == Status.BAD_DATA:
        return []
    if record.series is None:
        return record.known_checks or []
    if record.structure.m > MOST_SERIES:
        return [("Residual tests", "left to diagnose(), as the series are so many")]
    try:
        return diagnose(record, None)._checks
    except ValueError as error:
        s, x = record.structure, record.plain
        found = roots.factor_roots(s, x) if np.isfinite(x).all() else {}
        return [("Residual tests", f"none: {error}"), *roots.root_checks(found, ())]


def outdated(checks: Checks) -> Checks:
    """Return saved lines with a note, once, that rows have been added since."""
    return checks if _STALE in checks else [*checks, _STALE]


def default_lags(s: Structure, rows: int) -> int:
    """Reach two seasons and well past the model's own lags, within a quarter of the rows."""
    wanted = max(correlations.usual_lags(rows, s.m), 2 * s.period, s.ar_degree + s.ma_degree + 5)
    least = 1 + sum(s.shapes[key][0] for key in s.factors)  # leaves a degree of freedom
    return min(wanted, max(rows // 4, least), rows - 1)


def fitted_within(record: Record, lags: int) -> int:
    """Count the free AR and MA coefficients at lags up to `lags`.

    One at a later lag, such as a seasonal one, takes nothing from the correlations under test.
    A shrunk one counts by as much as the data determine it.
    """
    model, form, spacing = record.model, record.model.form, record.structure.spacing
    spared = max(model.free.sum() - record.estimates.parameters[0], 0)  # A calendar adds some.
    later = sum(form.block(model.free, key)[lags // spacing(key) :].sum() for key in form.factors)
    return max(0, round(model.free[form.dynamics].sum() - later - spared))


def _check_residuals(values: np.ndarray, counts: np.ndarray, names: tuple[str, ...]) -> None:
    least = len(names) + 3
    if counts.min() < least:
        name = names[counts.argmin()]
        raise ValueError(f"{name!r} has {counts.min()} residuals, and the tests need {least}")
    extent = np.fmax.reduce(values) - np.fmin.reduce(values)
    if (flat := ~np.isfinite(extent) | (extent < 1e-10)).any():
        raise ValueError(f"the residuals of {names[flat.argmax()]!r} are constant or not finite")
