"""`likelihood_ratio`: two fits in, one test out."""

from .._analysis.chi_square import ChiSquare
from .._analysis.hypotheses import likelihood_ratio as ratio
from .fit import Fit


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
    return ratio.likelihood_ratio(smaller._record, larger._record)
