"""What `sample` returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC

from .._analysis.figures import frozen
from .._analysis.forecasts import Forecast, checked_steps, with_labels
from .._analysis.tails import check_level
from .._analysis.text import Summary
from .._core.params import Params
from .._data.labels import Labels
from .._model.model import Model
from . import convergence, report
from .predictive import predictive


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws from `bayes.sample`, in the units of the data. `mcmc` is NumPyro's own object."""

    mcmc: MCMC
    _model: Model
    _y: np.ndarray
    _labels: Labels

    @cached_property
    def params(self) -> Params:
        """NumPy arrays whose leading axis holds the draws, chain after chain."""
        sites = self.mcmc.get_samples(group_by_chain=True)
        count, shapes = self.mcmc.num_chains * self.mcmc.num_samples, self._model.structure.shapes
        blocks = [np.reshape(sites.get(key, []), (count, *shapes[key])) for key in Params._fields]
        return Params._make(map(frozen, blocks))

    def summary(self) -> Summary:
        """Return the model, each parameter's posterior, and any signs of poor mixing."""
        return report.summarize(self._model, self._chains, self._divergences, self._problems)

    def table(self) -> Any:
        """Return a DataFrame of `mean`, `sd`, the 95% `lower` and `upper`, `ess` and `r_hat`."""
        import pandas as pd

        return pd.DataFrame(
            report.columns(self._chains), pd.Index(self._model.names, name="parameter")
        )

    def forecast(self, steps: int, *, level: float = 0.95) -> Forecast:
        """Forecast `y`, allowing for the uncertainty of the parameters.

        The fields are those of `Fit.forecast`. `lower` and `upper` are quantiles of the predictive
        law, which is not normal.
        """
        check_level(level)
        ahead = predictive(self.params, self._y, checked_steps(steps), level)
        return with_labels(ahead, self._labels)

    def to_arviz(self) -> Any:
        """Return the draws and the sampler's statistics for ArviZ, labelled with the series."""
        try:
            import arviz
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError("to_arviz needs ArviZ: pip install arviz") from error
        p, _, q = self._model.structure.order
        names = list(self._model.series)
        coords: dict[str, list] = {"series": names, "other": names}
        coords |= {"ar_lag": list(range(1, p + 1)), "ma_lag": list(range(1, q + 1))}
        dims = {
            "phi": ["ar_lag", "series", "other"],
            "theta": ["ma_lag", "series", "other"],
            "sigma": ["series", "other"],
            "mu": ["series"],
        }
        with jax.enable_x64(True):
            return arviz.from_numpyro(self.mcmc, coords=coords, dims=dims, log_likelihood=False)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @cached_property
    def _chains(self) -> np.ndarray:
        """The model's flat vector, `(chains, draws, k)`."""
        flat = self._model.structure.join(self.params._asdict(), (len(self.params.mu),))
        return flat.reshape(self.mcmc.num_chains, self.mcmc.num_samples, -1)

    @property
    def _divergences(self) -> int:
        return int(np.sum(self.mcmc.get_extra_fields(group_by_chain=True)["diverging"]))

    @property
    def _problems(self) -> list[str]:
        return convergence.problems(self._chains, self._model.names, self._divergences)
