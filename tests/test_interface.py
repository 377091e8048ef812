"""The public interface is a promise, and the layers keep their order."""

import argparse
import ast
import enum
import inspect

import pytest

import jaxvarma as jv
from jaxvarma import bayes
from jaxvarma._core.inference import Imputation, Prediction
from jaxvarma._core.likelihood import Evaluation
from jaxvarma._edges.cli.arguments import parser
from jaxvarma._estimation.options import Progress
from jaxvarma._results.analysis.chi_square import ChiSquare
from jaxvarma._results.analysis.correlations import LagMatrices
from jaxvarma._results.analysis.diagnostics import Diagnostics
from jaxvarma._results.analysis.identification import Identification
from jaxvarma._results.analysis.responses import Bands
from jaxvarma._results.analysis.roots import Cancellation
from jaxvarma._results.forecasts import Forecast
from jaxvarma._results.selection import Selection
from tests.oracle import ROOT

LAYERS = ["_core", "_estimation", "_results", "_edges"]
# Users are handed these, so their attributes are public even where the class is not.
RETURNED = [
    *(Evaluation, Prediction, Imputation, Progress, Forecast, Selection, Bands, bayes.Posterior),
    *(Diagnostics, Identification, LagMatrices, ChiSquare, Cancellation),
]


def signature(function):
    full = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in full.parameters.values()]
    return str(inspect.Signature(bare))


def public_objects():
    for module in (jv, bayes):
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
        elif inspect.isfunction(item) or item in (jv.Params, bayes.VARMA):
            yield name + signature(item.__init__ if item is bayes.VARMA else item)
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


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down_and_avoid_private_jax(layer):
    upward = set()
    for path in (ROOT / "jaxvarma" / layer).rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert "._src" not in ast.unparse(node)
                assert "jaxvarma" not in ast.unparse(node)  # Only relative imports are traced here.
                target = (getattr(node, "module", None) or "").split(".")[0]
                if target in LAYERS[LAYERS.index(layer) + 1 :]:
                    assert node not in tree.body
                    upward.add(path.name)
    assert upward == ({"fit.py", "fits.py"} if layer == "_results" else set())
