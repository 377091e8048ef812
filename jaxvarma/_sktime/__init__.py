"""What the forecasters of `jaxvarma.sktime` share."""

from importlib.util import find_spec

if find_spec("sktime") is None:
    raise ModuleNotFoundError("jaxvarma.sktime needs sktime: pip install sktime", name="sktime")
