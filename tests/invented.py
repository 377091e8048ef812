"""Fits for the analyses that need no search."""

import jax
import numpy as np

import jaxvarma as jv
from jaxvarma._data.labels import Labels
from jaxvarma._data.series import Series
from jaxvarma._families.results import Results
from jaxvarma._model.specification import specify
from jaxvarma._optimize.status import Estimates
from tests.oracle import jit_once


def invented(m, order, y=None, exog=None, loglike=0.0, **options):
    """A fit with made-up estimates and covariance."""
    rng, names = np.random.default_rng(0), tuple("abcd"[:m])
    regressors = () if exog is None else tuple("xz"[: exog.shape[1]])
    model = specify(names, regressors, order, **options)
    form, k, e = model.form, model.free.sum(), Estimates.blank(1, model, True)
    chosen = form.join({"sigma": np.eye(m) + 0.3, "df": 5.0}, fill=np.nan)
    x = np.where(np.isnan(chosen), rng.normal(size=form.size) / 5, chosen)
    root = rng.normal(size=(k, 2 * k)) / 50
    x = e.x[0] = form.completed(np.where(model.free, x, model.fixed))
    with jax.enable_x64(True):
        e.reduced[0] = form.reduced(jax.numpy.asarray(x))
        e.jacobian[0] = 0 if form.is_reduced else jit_once(jax.jacfwd(form.reduced))(x)
    e.cov[0], e.loglike[0], e.status[0] = root @ root.T, loglike, jv.Status.CONVERGED
    y = np.ones((30, m)) if y is None else y
    series = Series.of([y], [y[:, :0] if exog is None else exog])
    return jv.Fit(Results(model, e, "hessian", Labels(names), series))
