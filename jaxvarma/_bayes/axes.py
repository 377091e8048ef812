"""The names of the axes of each array of draws, and the labels along them, for ArviZ."""

from .._model.model import Model


def axes_of(model: Model) -> tuple[dict[str, list], dict[str, list[str]]]:
    """Return ArviZ's `coords` and `dims`."""
    coords: dict[str, list] = {}
    dims = {key: list(model.form.declared[key].axes) for key in model.coefficients(model.fixed)}
    for key, axes in dims.items():
        ticks = model.form.declared[key].ticks(model.series, model.regressors)
        coords |= {axis: list(own) for axis, own in zip(axes, ticks, strict=False)}
    dims = {key: axes for key, axes in dims.items() if axes}
    if model.groups:
        coords["group"], dims["shrink"] = list(model.groups), ["group"]
    return coords, dims
