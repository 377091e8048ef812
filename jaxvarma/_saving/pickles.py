"""The state in a pickle of a `Fit` or `Fits`: the saved format, so that no private name is in it.

Labels and ids also travel as themselves, since JSON cannot hold every kind of them.

Pickles of earlier releases name modules that have since vanished, which `register` supplies. Those
of the first release hold private objects: stand-ins take their place, and are then rewritten in
format version 1.
"""

import sys
import types
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.labels import Labels
from .._families.encoding import Content
from .._families.results import Results
from .._optimize.status import FitWarning, Status
from .._prep.calendar import Calendar
from .._prep.outliers import Outlier, Watch
from .._prep.preprocessing import BoxCox
from .._prep.relations import Relations
from .contents import Saved
from .file import MARK, opened, sealed

# Each module's classes. A name alone is one that no longer exists, and gets a `StandIn`.
_VANISHED: dict[str, list[str | type]] = {
    "_data.steps.calendar": [Calendar],
    "_data.steps.outliers": [Outlier, Watch],
    "_data.steps.relations": [Relations],
    "_data.steps.transform": [BoxCox],
    "_estimation.estimate": ["Estimates"],
    "_estimation.filtering": ["Filtered", "FilterState"],
    "_estimation.model": ["Model"],
    "_estimation.series": ["Series"],
    "_estimation.status": [FitWarning, Status],
    "_estimation.structure": ["Structure"],
    "_results.labels": ["Labels"],
    "_results.panel": ["Member"],
}
_STATUSES = ("CONVERGED", "BOUNDARY", "NOT_IDENTIFIED", "MAX_EVALS", "STALLED", "BAD_DATA")
_AS_THEY_ARE = (
    *("message", "loglike", "gradient", "nobs"),
    *("iterations", "evaluations", "starts", "starts_at_best"),
)


def pickled(results: Saved) -> Content:
    """Return all of `results`, with the data if it has them."""
    if isinstance(results, Results):
        first, ids, labels = results, [], [results.labels]
    else:
        first, ids, labels = results.member(0), results.ids, [one.labels for one in results.members]
    natives = [(one.names, one.columns, one.index) for one in labels]
    return {"content": sealed(results, first.series is not None), "ids": ids, "labels": natives}


def unpickled(state: Content) -> Saved:
    """Invert `pickled`."""
    results, labels = opened(state["content"], "the pickle"), [Labels(*x) for x in state["labels"]]
    if isinstance(results, Results):
        return replace(results, labels=labels[0])
    old: list[Any] = results.members
    members = [
        replace(one, labels=own) if isinstance(one, Results) else one._replace(labels=own)
        for one, own in zip(old, labels, strict=True)
    ]
    return replace(results, ids=state["ids"], members=members)


class StandIn(types.SimpleNamespace):
    """Takes the attributes of a dataclass, or the `fields` of a named tuple."""

    def __new__(cls, *fields: object) -> "StandIn":
        made = super().__new__(cls)
        made.fields = fields
        return made


def register(fit: type, fits: type) -> None:
    """Let `pickle` find the names that earlier releases wrote."""
    # `pickle` imports a module's package first, so the vanished packages are needed too.
    packages: dict[str, list] = {"_data.steps": [], "_estimation": [], "_results": []}
    results: dict[str, list] = {"_results.fit": [fit], "_results.fits": [fits]}
    for name, kinds in (packages | _VANISHED | results).items():
        module = sys.modules[f"jaxvarma.{name}"] = types.ModuleType(f"jaxvarma.{name}")
        for kind in kinds:
            vars(module).update({kind: StandIn} if isinstance(kind, str) else {kind.__name__: kind})


def migrated(old: dict[str, Any]) -> Content:
    """Return the first release's attributes of a `Fit` or `Fits` as today's pickled state."""
    if "_labels" in old:
        data = [old["_series"] and [array[0] for array in old["_series"].fields[:2]]]
        labels, state, checks = [old["_labels"]], old["_known_state"], [old["_known_checks"]]
    else:
        labels = [member.fields[2] for member in old["_members"]]
        state, checks = old["_saved"] or (None, [None] * len(labels))
        data = [None if state else member.fields[:2] for member in old["_members"]]
    members = [_member(old["_estimates"], state, i, data[i], checks[i]) for i in range(len(labels))]
    model, s = old["_model"], old["_model"].structure
    description = {name: getattr(s, name) for name in ("order", "seasonal_order", "mean")}
    description |= vars(model) | {"stderr": old["_stderr_kind"]}
    kind = "Fit" if "_labels" in old else "Fits"
    content = {"format": MARK, "version": 1, "kind": kind, "model": description, "members": members}
    natives = [(one.names, one.columns, one.index) for one in labels]
    return {"content": content, "ids": old.get("_ids", []), "labels": natives}


def _member(e: StandIn, state: StandIn | None, i: int, data: Any, checks: Any) -> Content:
    content = {name: getattr(e, name)[i] for name in _AS_THEY_ARE}
    content |= dict.fromkeys(("id", "columns", "index"))
    content |= {"status": _STATUSES[e.status[i]], "estimates": e.x[i], "checks": checks or []}
    content["cov"] = e.cov[i][np.tril_indices(len(e.cov[i]))]
    if state:
        mean, cov, origin, rows = (array[i] for array in state.fields)
        triangle = cov[np.tril_indices(len(cov))]
        content["state"] = {"mean": mean, "cov": triangle, "origin": origin, "rows": rows}
    if data:
        content["data"] = {"y": data[0], "exog": data[1]}
    return content
