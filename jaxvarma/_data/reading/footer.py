"""Find the last row of data, above any notes and totals."""

import re

from .cells import Row
from .kinds import has_value, is_date
from .shape import Shape

_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|insgesamt|totale|mean|average|median|min|max)\W*",
    re.IGNORECASE,
)


def end_of_data(shape: Shape, start: int) -> int:
    """One past the last row of data."""
    end = len(shape.rows)
    for i in range(end - 1, start - 1, -1):
        row = shape.rows[i]
        if any(row) and not _is_note(shape, row, set_apart=i > start and _is_apart(shape, i)):
            break
        if shape.is_quoted_gap(row):
            break
        end = i
    return end


def _is_apart(shape: Shape, i: int) -> bool:
    """True if a blank row or a remark, and no data, comes between the data and this row."""
    for row in reversed(shape.rows[max(i - 20, 0) : i]):
        if not any(row) or shape.is_remark(row):
            return True
        if has_value(row):
            break
    return False


def _is_note(shape: Shape, row: Row, *, set_apart: bool) -> bool:
    """A note is prose or a summary. A row of data with a stray word is not one."""
    words = shape.words(row)
    if not words or any(is_date(row[j]) for j in shape.dated if j < len(row)):
        return False
    misplaced = [j for j in words if j in shape.valued]
    labels = words if shape.dated else misplaced
    if not labels and row[words[0]] not in shape.cells(words[0])[:-1]:
        labels = words[:1]
    if any(_SUMMARY.fullmatch(row[j]) for j in labels):
        return True
    if not has_value(row):
        text = " ".join(filter(None, row))
        prose = len(text.split()) > (2 if text[0].isdigit() else len(words))
        ragged = len(shape.used) > 1 and (len(row) != shape.width or bool(shape.dated))
        return set_apart or prose or ragged or shape.is_remark(row)
    # A workbook's row ends at its last value, so a short one may be whole.
    ends_early = shape.grid.from_workbook and not misplaced and not shape.is_remark(row)
    if ends_early or (shape.lead not in misplaced and len(row) == shape.width):
        return False
    prose = len(row) != shape.width and len(words) > 1
    return shape.is_remark(row) or prose or len(row[words[0]].split()) > 2
