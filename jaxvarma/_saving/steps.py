"""A record's steps as JSON and back."""

from dataclasses import asdict, fields, replace
from typing import Any

from .._data.steps.calendar import Schedule
from .._data.steps.design import Design
from .._data.steps.life import Life, Spell
from .._data.steps.outliers import Outlier, Watch
from .._data.steps.relations import Relations
from .._data.steps.steps import Steps
from .._data.steps.support import Support
from .._data.steps.transform import BoxCox
from .numbers import Content, packed, unpacked


def steps_content(steps: Steps) -> Content:
    """Return what `steps_from` needs."""
    schedule, relations = steps.design.schedule, steps.relations
    return {
        **vars(steps),
        "design": vars(steps.design) | {"schedule": schedule and asdict(schedule)},
        "coefficients": packed(steps.coefficients),
        "errors": packed(steps.errors),
        "lives": [
            life and {f.name: getattr(life, f.name) for f in fields(Life)} for life in steps.lives
        ],
        "relations": relations and [relations.aside, packed(relations.weights)],
    }


def steps_from(saved: Content) -> Steps:
    """Invert `steps_content`."""
    design, relations, watch = saved["design"], saved["relations"], saved["watch"]
    own = design["schedule"]
    schedule = own and Schedule(**{key: _tuples(value) for key, value in own.items()})
    return Steps(
        tuple(BoxCox(*one) for one in saved["transforms"]),
        Design(design["rows"], schedule, _tuples(design["bends"])),
        unpacked(saved["coefficients"]),
        unpacked(saved["errors"]),
        tuple(Support(*one) for one in saved["supports"]),
        tuple(one and _life_from(one) for one in saved["lives"]),
        relations and Relations(tuple(relations[0]), unpacked(relations[1])),
        tuple(Outlier(*one) for one in saved["outliers"]),
        watch and Watch(*_tuples(watch)),
        _tuples(saved["once"]),
    )


def _life_from(saved: Content) -> Life:
    spells = tuple(Spell(*one) for one in saved["spells"])
    return replace(Life(**{key: _tuples(value) for key, value in saved.items()}), spells=spells)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list | tuple) else value
