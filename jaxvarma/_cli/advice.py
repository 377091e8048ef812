"""The library's messages name Python arguments. At the command line, they must name flags."""

import re

_PHRASES = {
    "use Factors or auto; for separate ones, fit_many": (
        "use --factors; or choose some with --columns, or put them in a long file and use --id"
    ),
    "for separate models of many series, use fit_many": "for separate models, use --id",
    "use auto_many": "put them in a long file and use --id",
    "See .status and .message": "--json lists each one's status and message",
    "see .degenerate": "--json lists them",
    "see .failures": "--json lists them",
    "; see .outliers": "",
    "give y a DatetimeIndex or a PeriodIndex, oldest row first": "name their column with --time",
    ", as combine does": "",
    "stationary=False": "--no-stationary",
    "order=(p, 0)": "--order P 0",
    "monitor follows a single fit; fit_many has progress=True": "--monitor does not go with --id",
    "save it with save(path, data=True)": "fit it again with --save and --save-data",
    "transform='auto'": "--transform auto",
    "pass this fit as start=": "keep this fit with --save and pass that file as --start",
    "auto(y)": "the automatic model (jaxvarma forecast FILE)",
    "shrink='auto'": "--shrink",
    "mean=False": "--no-mean",
    "stderr=None": "--stderr none",
    "leave method='auto'": "leave out --method",
    "in exog": "in --exog",
    "max_evals": "--max-evals",
    "seasonal_order": "--seasonal-order",
}
_SETTING = re.compile(r"\b(shocks|cov|method|stderr|period|holidays|volatility)='?(\w+(?:-\w+)?)'?")


def in_flags(message: object) -> str:
    """Return a message or a summary with flags in place of Python's arguments."""
    text = str(message)
    for phrase, flags in _PHRASES.items():
        words = r"\s+".join(map(re.escape, phrase.split()))  # A summary wraps its lines.
        text = re.sub(rf"(?:(?<![\w'\"])|(?=\W)){words}(?!\w)", flags, text)
    return _SETTING.sub(r"--\1 \2", text)
