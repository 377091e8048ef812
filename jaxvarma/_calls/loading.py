"""`load`: a saved file in, a `Fit` or `Fits` out. Pickles find their classes here too."""

from os import PathLike

from .._estimation.record import Record
from .._saving import file, first_pickles
from .alerts import warn_about_saved
from .fit import Fit
from .fits import Fits


def load(path: str | PathLike[str]) -> Fit | Fits:
    """Return the `Fit` or `Fits` that `save` wrote to `path`.

    Raises `ValueError` if the file is damaged, is of another kind, or comes from a newer release.
    Warns if the installed `holidays` package has lost a holiday that was fitted.

    Example:
        `jv.load("fit.json").forecast(8)`
    """
    warn_about_saved(record := file.load(path))
    return Fit(record) if isinstance(record, Record) else Fits(record)


Fit.__module__ = Fits.__module__ = "jaxvarma"  # so that a pickle holds their public names
first_pickles.register(Fit, Fits)
