"""Whether a fit has left only noise: its residuals, tests of them, and its roots."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._core import innovations
from .._core.inference import RESIDUAL_KINDS
from .._core.params import checked_choice
from .._core.sizes import MOST_SERIES
from .._families.results import Checks, Results
from .._model.lag_algebra import inverse_roots
from .._model.structure import AR_KEYS, MA_KEYS, Structure
from .._optimize.status import Status
from . import identification
from .identification import SIGN_KEY, LagMatrices, sign_table, standardize
from .text import ChiSquare, Report, aligned, chi_square, labelled, normal_scores

PIECE_NUMBERS = 2**23
_NEAR = 0.1  # between two inverse roots
_SHARED = 0.2  # the least singular value of the two polynomials side by side
_ZERO = 1e-3  # Restrictions leave inverse roots at zero, which stand for no factor.
_COLLINEAR = 1e-6  # of a standard deviation
_STALE = ("Checks", "the residual tests above predate the rows that update took in")


def residuals(results: Results, kind: str) -> np.ndarray:
    """See `Fit.residuals`."""
    checked_choice("kind", kind, RESIDUAL_KINDS)
    results.check_fitted()
    if kind in ("smoothed", "conditional"):
        return results.family.shocks(results, kind)
    if kind == "prediction":
        return np.concatenate([errors for errors, _ in _prediction_errors(results)])
    try:
        values = _standardized(results)
        return rescaled_errors(results, values) if kind == "rescaled" else values
    except np.linalg.LinAlgError:  # sigma has collapsed, as the fit's message says
        return np.full_like(results.data.y[0], np.nan)


def volatility(results: Results) -> np.ndarray:
    """See `Fit.volatility`."""
    return results.filter.spread.copy()


def standardized_errors(results: Results) -> np.ndarray:
    """Return the standardized residuals, or raise if there are none."""
    results.check_fitted()
    try:
        return _standardized(results)
    except np.linalg.LinAlgError:
        raise ValueError("sigma is singular, so the residuals cannot be standardized") from None


def _standardized(results: Results) -> np.ndarray:
    pieces = []
    for errors, cov in _prediction_errors(results):
        seen = ~np.isnan(errors)
        pieces.append(np.where(seen, innovations.standardized(errors, cov, seen), np.nan))
    return np.concatenate(pieces)


def _prediction_errors(results: Results) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the errors and their covariances for consecutive runs of rows."""
    return results.family.prediction_errors(results, _pieces(*results.data.y[0].shape))


def rescaled_errors(results: Results, values: np.ndarray) -> np.ndarray:
    """Turn standardized residuals, NaN at a gap, into rescaled ones."""
    sigma, seen = results.family.innovation_cov(results), ~np.isnan(values)
    sigma, values = sigma + np.diag(sigma.diagonal() == 0), np.nan_to_num(values)  # if set aside
    result = values @ np.linalg.cholesky(sigma).T
    broken = np.flatnonzero(~seen.all(axis=1))
    for part in _pieces(len(broken), len(sigma)):
        rows = broken[part]
        result[rows] = innovations.rescaled(values[rows], sigma, seen[rows])
    return np.where(seen, result, np.nan)


def _pieces(rows: int, m: int) -> list[slice]:
    count = max(1, -(-rows * m**2 // PIECE_NUMBERS))
    return [slice(a, b) for a, b in pairwise(np.arange(count + 1) * rows // count)]


class Cancellation(NamedTuple):
    """An inverse root of the AR polynomial `factor`, and the MA one that nearly undoes it."""

    factor: str
    ar: complex
    ma: complex


def factor_roots(s: Structure, x: np.ndarray) -> dict[str, np.ndarray]:
    """Return each factor's inverse roots, largest first; a seasonal factor's are in `B^s`."""
    roots = {key: inverse_roots(s.block(x, key)).astype(complex) for key in s.factors}
    return {key: z[np.lexsort((-z.imag, -abs(z)))] for key, z in roots.items()}


def cancellations(
    s: Structure, x: np.ndarray, roots: dict[str, np.ndarray]
) -> tuple[Cancellation, ...]:
    """Return the near-common factors, one for each conjugate pair.

    Among several series equal roots are not enough: the same combination of the equations must
    vanish on both sides, so that `[phi(z) theta(z)]` loses rank.
    """
    found = []
    for ar, ma in zip(AR_KEYS, MA_KEYS, strict=True):
        if ar not in roots or ma not in roots:
            continue
        others = roots[ma][abs(roots[ma]) > _ZERO]
        for z in roots[ar][(abs(roots[ar]) > _ZERO) & (roots[ar].imag >= 0)]:
            apart = abs(others - z)
            is_near = apart.min(initial=np.inf) < _NEAR
            if is_near and (s.m == 1 or _distance_from_common(s, x, (ar, ma), z) < _SHARED):
                found.append(Cancellation(ar, complex(z), complex(others[apart.argmin()])))
                others = np.delete(others, apart.argmin())
    return tuple(found)


def _distance_from_common(s: Structure, x: np.ndarray, keys: tuple[str, str], z: complex) -> float:
    """Return the least singular value of `z^k c(1/z)` for both `keys`, in units of the shocks."""
    root, sides = np.linalg.cholesky(s.block(x, "sigma")), []
    for key in keys:
        value = np.eye(s.m, dtype=complex)
        for coefficient in s.block(x, key):
            value = z * value - coefficient
        sides.append(np.linalg.solve(root, value @ root))
    return np.linalg.svd(np.hstack(sides), compute_uv=False)[-1]


def spelled(z: complex) -> str:
    """Write a root, with its conjugate if it has one."""
    return f"{z.real:.3f}" + (f" +/- {abs(z.imag):.3f}i" if abs(z.imag) >= 5e-4 else "")


def root_checks(roots: dict[str, np.ndarray], cancelling: tuple[Cancellation, ...]) -> Checks:
    """Return the summary's lines on the roots."""
    moduli = ", ".join(f"{key} {abs(z[0]):.3f}" for key, z in roots.items())
    lines = [("Inverse roots", f"largest modulus: {moduli}")] if roots else []
    if cancelling:
        pairs = "; ".join(
            f"{c.factor} {spelled(c.ar)} and {c.factor.replace('phi', 'theta')} {spelled(c.ma)}"
            for c in cancelling[:3]
        )
        more = f"; and {len(cancelling) - 3} more pairs" if cancelling[3:] else ""
        advice = "Lower orders may fit as well."
        lines.append(("Cancellation", f"inverse roots nearly cancel: {pairs}{more}. {advice}"))
    return lines


def orthonormal(residuals: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return centred columns of unit variance, each less its regression on those before it.

    Without gaps that is `chol(C0)^-1 (e(t) - mean)`. Gaps become zeros, and stay so.
    """
    z = np.ascontiguousarray(standardize(residuals)[0].T)
    for j in range(1, len(z)):
        earlier = z[:j] if seen[:, j].all() else z[:j] * seen[:, j]
        z[j] -= np.linalg.lstsq(earlier @ earlier.T, earlier @ z[j])[0] @ earlier
        spread = np.sqrt(z[j] @ z[j] / seen[:, j].sum())
        if not spread > _COLLINEAR:
            raise ValueError("the residuals of one series are an exact function of the others'")
        z[j] /= spread
    return z.T


def portmanteau(z: np.ndarray, pairs: np.ndarray, fitted: int) -> tuple[ChiSquare, ChiSquare]:
    """Return Hosking's test and Li and McLeod's, for `fitted` estimated coefficients.

    With `t(l) = trace(C(l)' C0^-1 C(l) C0^-1)` they are `n^2 sum t(l) / (n - l)` and
    `n sum t(l) + m^2 L (L + 1) / 2n`. With gaps, each cell's own pairs stand for `n - l`.
    """
    usable = pairs > 0
    squares = identification.lagged_sums(z, len(pairs))[usable] ** 2 / pairs[usable]
    share, df = (pairs / identification.effective_rows(pairs))[usable], len(squares) - fitted
    return chi_square(squares.sum(), df), chi_square((share * squares + 1 - share).sum(), df)


def jarque_bera(z: np.ndarray, counts: np.ndarray) -> tuple[ChiSquare, np.ndarray, np.ndarray]:
    """Return the test on `2 m` degrees of freedom, and the skewness and kurtosis of each
    orthonormal column.
    """
    squares = z * z
    skewness, kurtosis = (np.einsum("ti,ti->i", squares, other) / counts for other in (z, squares))
    statistic = counts @ (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24)
    return chi_square(statistic, 2 * len(counts)), skewness, kurtosis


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
    cancellations: tuple[Cancellation, ...]
    _is_student: bool  # Then every test is on the residuals' normal scores.

    @property
    def _checks(self) -> Checks:
        return [
            ("Portmanteau", f"Hosking {self.hosking} (to lag {self.lags})"),
            ("", f"Li-McLeod {self.li_mcleod}"),
            ("Shape of the t", f"Jarque-Bera on normal scores {self.normality}")
            if self._is_student
            else ("Normality", f"Jarque-Bera {self.normality}"),
            *root_checks(self.inverse_roots, self.cancellations),
        ]

    def _lines(self) -> list[str]:
        moments = zip(self.series, self.skewness, self.kurtosis, strict=True)
        shapes = [["series", "skewness", "kurtosis"]]
        shapes += [[name, f"{third:.2f}", f"{fourth:.2f}"] for name, third, fourth in moments]
        roots = self.inverse_roots.items()
        listed = [(key, ", ".join(map(spelled, z[z.imag >= 0]))) for key, z in roots]
        return [
            *labelled(self._checks),
            *["", "Residual cross-correlations", *sign_table(self.cross_correlation, self.series)],
            *[*SIGN_KEY, "", *aligned(shapes)],
            *(["", "Inverse roots", *labelled(listed)] if listed else []),
        ]


def diagnose(results: Results, lags: int | None) -> Diagnostics:
    """Test the one-step residuals of the series that the model has seen, and look at the roots."""
    s, x = results.structure, results.reduced
    scores = normal_scores(standardized_errors(results), float(s.df(x)))
    standardized = identification.trimmed(scores)
    is_empty = np.isnan(results.data.y[0]).all(axis=0)
    kept = np.flatnonzero(~is_empty | is_empty.all())
    whole, standardized = standardized, standardized[:, kept]
    seen, names = ~np.isnan(standardized), tuple(results.model.series[j] for j in kept)
    counts = seen.sum(axis=0)
    _check_residuals(standardized, counts, names)
    lags = default_lags(s, len(seen)) if lags is None else lags
    lags = identification.checked_lags(lags, len(seen), s.m, "residuals")
    pairs, z = identification.pair_counts(seen, lags), orthonormal(standardized, seen)
    rescaled = rescaled_errors(results, whole)[:, kept]
    (normality, skewness, kurtosis), found = jarque_bera(z, counts), factor_roots(s, x)
    return Diagnostics(
        names,
        lags,
        identification.cross_correlation(standardize(rescaled)[0], pairs),
        *portmanteau(z, pairs, fitted_within(results, lags)),
        normality,
        skewness,
        kurtosis,
        found,
        () if results.model.shrinkage or results.family.latent else cancellations(s, x, found),
        "df" in s.shocks.keys,
    )


def headline(results: Results) -> Checks:
    """Return the summary's lines. Where there can be no tests, they say why."""
    if results.status == Status.BAD_DATA:
        return []
    if results.series is None:
        return results.known_checks or []
    if results.structure.m > MOST_SERIES:
        return [("Residual tests", "left to diagnose(), as the series are so many")]
    try:
        return diagnose(results, None)._checks
    except ValueError as error:
        s, x = results.structure, results.reduced
        found = factor_roots(s, x) if np.isfinite(x).all() else {}
        return [("Residual tests", f"none: {error}"), *root_checks(found, ())]


def outdated(checks: Checks) -> Checks:
    """Return saved lines with a note, once, that rows have been added since."""
    return checks if _STALE in checks else [*checks, _STALE]


def default_lags(s: Structure, rows: int) -> int:
    """Reach two seasons and well past the model's own lags, within a quarter of the rows."""
    wanted = max(identification.usual_lags(rows, s.m), 2 * s.period, s.ar_degree + s.ma_degree + 5)
    least = 1 + sum(s.shapes[key][0] for key in s.factors)  # leaves a degree of freedom
    return min(wanted, max(rows // 4, least), rows - 1)


def fitted_within(results: Results, lags: int) -> int:
    """Count the free AR and MA coefficients at lags up to `lags`.

    One at a later lag, such as a seasonal one, takes nothing from the correlations under test.
    A shrunk one counts by as much as the data determine it.
    """
    model, form, spacing = results.model, results.model.form, results.structure.spacing
    spared = max(model.free.sum() - results.estimates.parameters[0], 0)  # A calendar adds some.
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
