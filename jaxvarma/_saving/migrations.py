"""Bring the content of an older file up to the present version."""

import numpy as np

from .._estimation.verdict.degeneracy import is_degenerate
from .models import model_from
from .numbers import Content


def from_version_1(content: Content) -> Content:
    """Version 1 has plain maximum likelihood with normal shocks, and no verdict on degeneracy."""
    lacking: Content = {"form": None, "shocks": "normal", "shrinkage": None, "aggregate": {}}
    description = content["model"] | lacking
    model, saved = model_from(description), content["members"]
    vectors = np.array([one["estimates"] for one in saved], float)
    verdicts = is_degenerate(model.structure, vectors, np.array([one["nobs"] for one in saved]))
    added = {"parameters": int(model.free.sum()), "shrink": [], "decisions": [], "updated": False}
    members = [
        one | added | {"degenerate": verdict} for one, verdict in zip(saved, verdicts, strict=True)
    ]
    return content | {"version": 2, "model": description, "members": members}
