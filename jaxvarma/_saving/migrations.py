"""Bring the content of an older file up to the present version."""

import numpy as np

from .._data.steps.life import ONGOING
from .._estimation.verdict.degeneracy import is_degenerate
from .models import model_from
from .numbers import Content

# What each version added to the model and to a member, with the values that earlier files imply.
_MODEL: dict[int, Content] = {
    2: {"form": None, "shocks": "normal", "shrinkage": None, "aggregate": {}},
    3: {
        "volatility": None,
        "stationary": True,
    },
}
_MEMBER: dict[int, Content] = {
    2: {"shrink": [], "decisions": [], "updated": False},
    3: {"steps": None, "noise": None, "memory": None},
}


def migrated(content: Content) -> Content:
    """Return the content of a file of any version, as the present version has it."""
    model, members = content["model"], content["members"]
    for version in (version for version in _MODEL if version > content["version"]):
        model, members = model | _MODEL[version], [one | _MEMBER[version] for one in members]
    if content["version"] == 1:
        members = _with_verdicts(model, members)
    if content["version"] == 3:
        members = [one | {"steps": _with_lives(one)} if one["steps"] else one for one in members]
    return content | {"model": model, "members": members}


def _with_lives(member: Content) -> Content:
    """Version 3 has floors and counts in place of supports, and only spells that always held."""
    steps = member["steps"]
    rows = (member["memory"] or member.get("factors") or member["state"])["rows"]
    pairs, lives = zip(steps["floors"], steps["counts"], strict=True), []
    for closures in steps["closures"]:
        spells = [(0, ONGOING, kind, key) for kind, keys in closures.items() for key in keys]
        lives.append({"spells": spells, "rows": rows} if spells else None)
    supports = [(None, None, *pair) for pair in pairs]
    return steps | {"supports": supports, "lives": lives, "once": []}


def _with_verdicts(description: Content, members: list[Content]) -> list[Content]:
    """Version 1 has no count of the parameters, and no verdict on degeneracy."""
    model, vectors = model_from(description), np.array([one["estimates"] for one in members], float)
    verdicts = is_degenerate(model.structure, vectors, np.array([one["nobs"] for one in members]))
    return [
        one | {"parameters": int(model.free.sum()), "degenerate": verdict}
        for one, verdict in zip(members, verdicts, strict=True)
    ]
