"""`identify`, `cointegration_test` and `likelihood_ratio`: tests that fit no model."""

from .._analysis import hypotheses
from .._analysis.cointegration import CointegrationTest, johansen
from .._analysis.identification import Identification, sample_statistics
from .._analysis.text import ChiSquare
from .._data.labels import Table, read_exog, read_y
from .alerts import warn_about_table
from .fit import Fit


def identify(y: Table, lags: int | None = None) -> Identification:
    """Return the sample statistics that suggest orders for a stationary `y`, at lags 1 to `lags`.

    `.cross_correlation`, `.partial_lag_correlation` and `.partial_autoregression` each have
    `.value`, `.stderr` and `.signs` of shape `(lags, m, m)`, where `[k, i, j]` pairs series `i`
    with series `j`, `k + 1` rows earlier. `.order_tests[k]` tests the last lag of a VAR(k + 1).
    `y` may have gaps. `lags` defaults to between 10 and 24, and at most a quarter of the rows.
    Dates that are irregular or run backwards issue a `FitWarning`.

    Example:
        `print(jv.identify(y, 10))`
    """
    values, labels = read_y(y)
    found = sample_statistics(values, labels.names, lags)
    warn_about_table(labels)
    return found


def cointegration_test(
    y: Table, p: int, *, trend: str = "drift", exog: "Table | None" = None
) -> CointegrationTest:
    """Test how many stationary relations there are among the levels of `y`, by Johansen's method.

    Args:
        y: As in `fit`. A gap drops its own row and the next `p`.
        p: The AR order in levels, so there are `p - 1` lagged changes. An MA part needs a long one.
        trend: `"none"`; `"level"`, a constant in the relations only; `"drift"`, a free constant;
            or `"trend"`, that and a trend in the relations.
        exog: `(n, k)` regressors for the changes of `y`, such as centred seasonal dummies.

    `.eigenvalues`, `.trace` with its `.p_value`, and `.max_eigenvalue` with its
    `.max_eigenvalue_p_value` have an entry for each rank from 0 to `m - 1`. `.rank` is the first
    that the trace test does not reject at 5%. P-values are those of the limiting distributions.

    Issues a `FitWarning` for irregular dates, and for gaps or regressors that upset the p-values.

    Example:
        `jv.cointegration_test(y, 4, trend="level").rank`
    """
    values, labels = read_y(y)
    regressors, exog_labels = read_exog(exog, len(values), labels.index)
    test, notes = johansen(values, labels.names, regressors, exog_labels.names, p, trend)
    warn_about_table(labels, notes)
    return test


def likelihood_ratio(smaller: Fit, larger: Fit) -> ChiSquare:
    """Test `smaller` against `larger`, which contains it: `.statistic`, `.df`, `.p_value`.

    Both must be maximum likelihood fits to the same data, and hold those data. Raises `ValueError`
    for a pair that is seen not to be nested, such as two orders of differencing or two
    cointegrating ranks.

    Example:
        `jv.likelihood_ratio(jv.fit(y, (1, 0)), jv.fit(y, (2, 0))).p_value`
    """
    for argument, fit in (("smaller", smaller), ("larger", larger)):
        if not isinstance(fit, Fit):
            raise ValueError(f"{argument} must be a Fit, not {type(fit).__name__}")
    return hypotheses.likelihood_ratio(smaller._results, larger._results)
