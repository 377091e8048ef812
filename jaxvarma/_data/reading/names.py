"""The names of columns: what they say, when they match, and how several labels make one."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from .cells import Column
from .options import ReadArgs, listing, quote, setting

_ROLES = {
    "year": "year yr yyyy jahr année annee año ano anno jaar år rok год 年",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month monat mois mes mese maand 月",
    "day": "day tag jour día dia giorno 日",
    "date": "date dates datum fecha datetime timestamp yyyymm yyyymmdd yearmonth timeperiod "
    "yearweek yyyyww yyyyddd observationdate дата 日期 日付",
    "time": "time period periode période zeit week hour half semester halbjahr",
    "row": "# t n i no nr num obs observation index idx id row rows rowid rownames rownum "
    "rownumber step",
}
_ROLE_OF = {name: role for role, names in _ROLES.items() for name in names.split()}
# These count only beside a longer part of a time, since mm may be rain and min a temperature.
_PART_NAMES = {
    "year": "yy",
    "quarter": "qq",
    "month": "mo mon mth mm",
    "week": "week wk ww kw woche kalenderwoche semaine semana settimana",
    "day": "dy dd doy yday jday julianday",
    "hour": "hour hr hh he hhmm hourminute time zeit uhrzeit stunde heure hora ora uur 时 時",
    "minute": "minute min mi mm mn minuto 分",
    "second": "second sec ss",
}
_QUALIFIER = re.compile(
    r"^(iso|mmwr|epi|start|local|utc)|(number|num|nr|no|ending|beginning|utc|of(day|year|month))$"
)


def role(column: Column) -> str | None:
    """What the column's name says about it, if anything."""
    if re.fullmatch(r"Unnamed: \d+|__index_level_\d+__", column.name):
        return "row"
    return _role_of(column.name) if column.named else None


def names_part(column: Column, part: str) -> bool:
    """Whether a name such as "ISO week" or "Hour (UTC)" is one for this part of a time."""
    name = _QUALIFIER.sub("", re.sub(r"\(.*\)|[\W_]", "", column.name.lower()))
    return column.named and (_ROLE_OF.get(name) == part or name in _PART_NAMES[part].split())


def is_time_name(name: str) -> bool:
    return _role_of(name) not in (None, "row")


def _role_of(name: str) -> str | None:
    return _ROLE_OF.get(re.sub(r"[ _.-]", "", name.lower()))


def says_time(name: str) -> bool:
    """Whether any word of a name, as in "Order date", is one for a time."""
    return any(map(is_time_name, [name, *re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)]))


def loosely(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def join_labels(layers: Sequence[Sequence[str]]) -> tuple[list[str], list[int]]:
    """Add to the first layer each one that tells more series apart. Return the layers used too."""
    names, used = list(layers[0]), [0]
    for i, layer in enumerate(layers[1:], 1):
        joined = [f"{name} {label}".strip() for name, label in zip(names, layer, strict=True)]
        if len(set(joined)) > len(set(names)):
            names = joined
            used.append(i)
    return names, used


def header_layers(rows: Sequence[Sequence[str]], columns: Sequence[int]) -> list[list[str]]:
    """The labels of these columns. Above the last row, a merged cell reaches to the next label."""
    layers = [[row[j] if j < len(row) else "" for j in columns] for row in rows]
    for layer in layers[:-1]:
        for j in range(1, len(layer)):
            layer[j] = layer[j] or layer[j - 1]
    return layers


def find_column(columns: list[Column], name: str, option: str) -> Column:
    """Match a name exactly or, failing that, without regard to case and spacing."""
    found = [column for column in columns if column.name == name]
    found = found or [column for column in columns if is_named(column, name)]
    if not found:
        raise ValueError(
            f"There is no column {quote(name)} for {setting(option, name)}; the file has "
            f"{listing([column.name for column in columns], 100)}."
        )
    if len(found) > 1:
        raise same_name(name)
    return found[0]


def same_name(name: str) -> ValueError:
    return ValueError(
        f"More than one column is named {quote(name)}; rename one, or number the columns "
        f"with {setting('header', False)}."
    )


def named_series(columns: list[Column], names: list[str]) -> list[Column]:
    series = [find_column(columns, name, "columns") for name in names]
    for column, times in Counter(series).items():
        if times > 1:
            raise ValueError(f"{setting('columns', column.name)} is given twice; name it once.")
    return series


def is_named(column: Column, *names: str | bool | None) -> bool:
    return loosely(column.name) in [loosely(name) for name in names if isinstance(name, str)]


def is_asked_for(column: Column, options: ReadArgs) -> bool:
    return is_named(column, *(options.columns or ()), *options.id_columns, *options.time_columns)
