"""A panel's `Catalogue`, population and members' `Membership`, as the content of a saved file."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from .._families.catalogue import Catalogue, Membership, Pool
from .._families.encoding import Content, packed, unpacked
from .._families.results import Results
from .._forecast.membership import cells_to_keep
from .._model.population import Covariates, PopulationEstimates
from .._prep.calendar import Calendar, Schedule
from .._prep.holiday_dates import restored_holidays
from .._prep.pool import Prior
from .indexes import label_content, label_from

_ARRAYS = ("mean", "root", "by_size")


def bare(value: Any) -> Any:
    """Make bare tuples of lists, and of named tuples, whose classes a pickle would name."""
    if isinstance(value, dict):
        return {key: bare(part) for key, part in value.items()}
    return tuple(map(bare, value)) if isinstance(value, list | tuple) else value


def _plain(value: Any) -> Any:
    """Return an argument as JSON holds it. An infinite bound is an open side."""
    if isinstance(value, Calendar):
        value = vars(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(part) for key, part in value.items()}
    if isinstance(value, str) or value is None:
        return value
    if np.iterable(value):
        return [*map(_plain, value)]
    value = np.asarray(value).item()
    return (
        value if np.isfinite(value := value if isinstance(value, int) else float(value)) else None
    )


def catalogue_content(catalogue: Catalogue, model: Content | None) -> Content:
    """Return what `catalogue_from` needs, given the content of the catalogue's `model`."""
    own = {"options": _plain(catalogue.options), "pool": pool_content(catalogue.pool)}
    return catalogue._asdict() | own | {"model": model}


def catalogue_from(saved: Content, model: Any) -> Catalogue:
    """Invert `catalogue_content`."""
    options = bare(saved["options"])
    for own in (options, calendar := options.get("calendar")):
        if isinstance(own, dict) and "holidays" in own:
            own["holidays"] = restored_holidays(own["holidays"])
    options |= {"calendar": Calendar(**calendar)} if isinstance(calendar, dict) else {}
    found = {"options": options, "model": model, "pool": pool_from(saved["pool"])}
    return Catalogue(**saved | found | {"levels": bare(saved["levels"])})


def population_content(population: PopulationEstimates) -> Content:
    """Return what `population_from` needs. The model is the catalogue's."""
    names, ids, *arrays = population.covariates
    fields = vars(population) | {"model": None, "loglike": np.array(population.loglike)}
    content = {key: packed(v) if isinstance(v, np.ndarray) else v for key, v in fields.items()}
    return content | {"covariates": [names, [*map(label_content, ids)], *map(packed, arrays)]}


def population_from(saved: Content, catalogue: Any) -> PopulationEstimates:
    """Invert `population_content`."""
    names, ids, *arrays = saved["covariates"]
    fields = {key: v if key == "pool" else unpacked(v) for key, v in saved.items()}
    fields["covariates"] = Covariates(tuple(names), [*map(label_from, ids)], *map(unpacked, arrays))
    fields |= {"model": catalogue.model, "loglike": float(fields["loglike"])}
    return PopulationEstimates(**fields)


def pool_content(pool: Pool | None) -> list[Content] | None:
    """Return what `pool_from` needs."""

    def content(prior: Prior) -> Content:
        by_key = [[label_content(tuple(own[0])), *map(packed, own[1:])] for own in prior.by_key]
        schedule = prior.schedule and bare(asdict(prior.schedule))
        arrays = {name: packed(getattr(prior, name)) for name in _ARRAYS}
        return vars(prior) | arrays | {"schedule": schedule, "by_key": by_key}

    return [*map(content, pool)] if pool else None


def pool_from(saved: list[Content] | None) -> Pool | None:
    """Invert `pool_content`."""

    def prior(own: Content) -> Prior:
        by_key = tuple((label_from(one[0]), *map(unpacked, one[1:])) for one in own["by_key"])
        found = bare(own) | {name: unpacked(own[name]) for name in _ARRAYS}
        schedule = found["schedule"] and Schedule(**found["schedule"])
        return replace(Prior(**found), schedule=schedule, by_key=by_key)  # type: ignore[arg-type]

    return tuple(map(prior, saved)) if saved else None


def membership_content(results: Results, data: bool, in_panel: bool) -> Content | None:
    """Return what `membership_from` needs. In a panel, the pool is saved once for all."""
    if not (own := results.membership):
        return None
    own = own if data else own._replace(cells=cells_to_keep(results))
    arrays = {k: packed(v) for k, v in own._asdict().items() if isinstance(v, np.ndarray)}
    pool = bool(own.pool) if in_panel else pool_content(own.pool)
    return own._asdict() | arrays | {"pool": pool}


def membership_from(member: Content, pool: Pool | None) -> Membership | None:
    """Invert `membership_content`, for a saved `member` of a panel with this `pool`."""
    if not (saved := member.get("membership")):
        return None
    near = pool and saved["pool"] and tuple(prior.near(label_from(member["id"])) for prior in pool)
    found = {name: unpacked(value) for name, value in saved.items()}
    found |= {"pool": near or pool_from(saved["pool"]), "regressors": tuple(saved["regressors"])}
    return Membership(**found)
