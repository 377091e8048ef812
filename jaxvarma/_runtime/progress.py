"""Progress bars, on standard error."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


def progress_bar(total: int, unit: str, show: bool | None) -> "tqdm":
    """Return a tqdm bar. With `show=None` it appears only in a terminal or a notebook."""
    from tqdm import tqdm

    if show is None:
        show = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(total=total, unit=f" {unit}", disable=not show, leave=False)
