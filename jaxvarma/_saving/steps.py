"""A record's steps, and what `method="multistep"` keeps, as JSON and back."""

import base64
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from .._data.steps.calendar import Schedule
from .._data.steps.design import Design
from .._data.steps.life import Life, Spell
from .._data.steps.outliers import Outlier, Watch
from .._data.steps.relations import Relations
from .._data.steps.steps import Steps
from .._data.steps.support import Support
from .._data.steps.transform import BoxCox
from .._estimation.multistep.recursion import Memory, Noise
from .._estimation.record import Record
from .numbers import Content


def steps_content(record: Record) -> Content:
    """Return what `steps_from` needs."""
    content: Content = {"steps": None, "noise": None, "memory": None}
    if steps := record.steps:
        schedule, relations = steps.design.schedule, steps.relations
        content["steps"] = {
            **vars(steps),
            "design": vars(steps.design) | {"schedule": schedule and asdict(schedule)},
            "coefficients": packed(steps.coefficients),
            "errors": packed(steps.errors),
            "lives": [
                life and {f.name: getattr(life, f.name) for f in fields(Life)}
                for life in steps.lives
            ],
            "relations": relations and [relations.aside, packed(relations.weights)],
        }
    if record.noise:
        for name, parts in (("noise", record.noise), ("memory", record.memory)):
            content[name] = {key: packed(value) for key, value in parts._asdict().items()}
    return content


def steps_from(content: Content) -> dict[str, Any]:
    """Return the fields of a `Record`."""
    found: dict[str, Any] = {}
    if saved := content["steps"]:
        design, relations, watch = saved["design"], saved["relations"], saved["watch"]
        own = design["schedule"]
        schedule = own and Schedule(**{key: _tuples(value) for key, value in own.items()})
        found["steps"] = Steps(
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
    if content["noise"]:
        noise, memory = (
            {k: unpacked(v) for k, v in content[n].items()} for n in ("noise", "memory")
        )
        found |= {"noise": Noise(**noise), "known_memory": Memory(**memory)}
    return found


def _life_from(saved: Content) -> Life:
    spells = tuple(Spell(*one) for one in saved["spells"])
    return replace(Life(**{key: _tuples(value) for key, value in saved.items()}), spells=spells)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list | tuple) else value


def packed(value: np.ndarray | int) -> Any:
    """An array is its little-endian bytes in base64: a panel's would be slow to write as text."""
    if not isinstance(value, np.ndarray):
        return int(value)
    kind = value.dtype.newbyteorder("<")
    text = base64.b64encode(value.astype(kind).tobytes()).decode()
    return {"type": kind.str, "shape": value.shape, "bytes": text}


def unpacked(content: Any) -> Any:
    """Invert `packed`."""
    if not isinstance(content, dict):
        return content
    return np.frombuffer(base64.b64decode(content["bytes"]), content["type"]).reshape(
        content["shape"]
    )
