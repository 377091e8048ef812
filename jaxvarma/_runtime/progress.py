"""Progress bars, on standard error."""

import contextlib
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

_is_inside_a_bar = ContextVar("is_inside_a_bar", default=False)


@contextlib.contextmanager
def without_bars() -> Iterator[None]:
    """Show no bar unasked in this thread, whose work is a step of another bar."""
    token = _is_inside_a_bar.set(True)
    try:
        yield
    finally:
        _is_inside_a_bar.reset(token)


def is_watched() -> bool:
    """Whether a person is likely to be looking: this is a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def progress_bar(total: int | None, unit: str, show: bool | None) -> "tqdm":
    """Return a tqdm bar. With `show=None` it appears only in a terminal or a notebook."""
    from tqdm import tqdm

    if show is None:
        show = is_watched() and not _is_inside_a_bar.get()
    return tqdm(total=total, unit=f" {unit}", disable=not show, leave=False)
