"""The public interface is a promise."""

import argparse
import enum
import inspect

import jaxvarma as jv
from jaxvarma import bayes, sktime
from jaxvarma._analysis.cointegration import CointegrationTest
from jaxvarma._analysis.components import SmoothedFactors
from jaxvarma._analysis.diagnostics import Cancellation, Diagnostics
from jaxvarma._analysis.identification import Identification, LagMatrices
from jaxvarma._analysis.responses.bands import Bands, History
from jaxvarma._analysis.text import ChiSquare
from jaxvarma._api.backtest import Backtest, Failure
from jaxvarma._api.figures import News
from jaxvarma._api.population import Population
from jaxvarma._api.selection import IndexSelection, Selection
from jaxvarma._cli.arguments import parser
from jaxvarma._core.inference import Imputation, Prediction
from jaxvarma._core.likelihood import Evaluation
from jaxvarma._forecast.nowcasting import Nowcast
from jaxvarma._forecast.result import Forecast, Score
from jaxvarma._optimize.estimate import Estimate
from jaxvarma._optimize.status import Progress
from tests.oracle import ROOT

# Users are handed these, so their attributes are public even where the class is not.
RETURNED = [
    *(Evaluation, Prediction, Imputation, Progress, Forecast, Selection, Bands, bayes.Posterior),
    *(Backtest, Failure, Score, IndexSelection, History, News, Nowcast, SmoothedFactors),
    *(Estimate, Population),
    *(Diagnostics, Identification, LagMatrices, ChiSquare, Cancellation, CointegrationTest),
]
CONSTRUCTED = (jv.Params, jv.Echelon, jv.ErrorCorrection, jv.Custom, jv.Factors)


def signature(function):
    full = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in full.parameters.values()]
    return str(inspect.Signature(bare))


def public_objects():
    for module in (jv, bayes, sktime):
        for name in set(module.__all__) - {"__version__"}:
            item = getattr(module, name)
            yield f"{module.__name__}.{name}", item
            if item in (jv.Fit, jv.Fits, bayes.Posterior):
                for member in dir(item):
                    if not member.startswith("_"):
                        yield f"{module.__name__}.{name}.{member}", getattr(item, member)


def attributes(kind):
    """The public fields in order, since a tuple can be unpacked, and then anything else."""
    names = dict.fromkeys([*inspect.get_annotations(kind), *sorted(vars(kind))])
    return ", ".join(name for name in names if not name.startswith("_"))


def interface():
    yield from (f"returned {kind.__name__}: {attributes(kind)}" for kind in RETURNED)
    for name, item in public_objects():
        if isinstance(item, enum.EnumType):
            yield from (f"{name}.{member.name} = {member.value}" for member in item)
        elif item in (bayes.VARMA, sktime.VARMA, sktime.AutoVARMA):
            yield name + signature(item.__init__)
        elif inspect.isfunction(item) or item in CONSTRUCTED:
            yield name + signature(item)
        else:
            yield name
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        yield from (
            f"jaxvarma {name} {flag}" for a in command._actions for flag in a.option_strings
        )


def test_names_signatures_and_flags_are_the_pinned_ones():
    assert sorted(interface()) == (ROOT / "tests" / "interface.txt").read_text().splitlines()


def test_everything_public_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name, item in public_objects() if not item.__doc__] == []
    assert [name for name in jv.__all__ if name not in reference] == ["__version__"]
