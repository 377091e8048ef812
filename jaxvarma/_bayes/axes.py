"""The names of the axes of each array of draws, and the labels along them, for ArviZ."""

from .._model.forms.custom import CustomForm
from .._model.model import Model
from .._model.shrinkage import GROUPS
from .._model.structure import AR_KEYS, MA_KEYS

_PAIR = ["series", "other"]
_AXES = {
    **{key: [key.replace("phi", "ar_lag"), *_PAIR] for key in AR_KEYS},
    **{key: [key.replace("theta", "ma_lag"), *_PAIR] for key in MA_KEYS},
    "gamma": ["lag", *_PAIR],
    "phi0": _PAIR,
    "sigma": _PAIR,
    "mu": ["series"],
    "beta": ["series", "regressor"],
    "loading": ["series", "relation"],
    "vectors": ["series", "relation"],
    "level": ["relation"],
}


def axes_of(model: Model) -> tuple[dict[str, list], dict[str, list[str]]]:
    """Return ArviZ's `coords` and `dims`. Lags and relations count from 1."""
    form = model.form
    keys = form.shared if isinstance(form, CustomForm) else form.keys
    dims = {key: _AXES[key] for key in keys if key in _AXES}
    coords: dict[str, list] = {
        axis: list(range(1, size + 1))
        for key, axes in dims.items()
        for axis, size in zip(axes, form.shapes[key], strict=True)
    }
    coords |= {axis: list(model.series) for axis in _PAIR}
    coords |= {"regressor": list(model.regressors), "group": list(GROUPS)}
    return coords, dims | ({"shrink": ["group"]} if model.shrinkage else {})
