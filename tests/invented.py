"""Fits for the analyses that need no search."""

import numpy as np

import jaxvarma as jv
from jaxvarma._data.labels import Labels
from jaxvarma._data.series import Series
from jaxvarma._estimation.estimates import Estimates
from jaxvarma._estimation.record import Record
from jaxvarma._model.specification import specify


def invented(m, order, y=None, exog=None, loglike=0.0, **options):
    """A fit with made-up estimates and covariance, which takes no compilation."""
    rng, names = np.random.default_rng(0), tuple("abcd"[:m])
    regressors = () if exog is None else tuple("xz"[: exog.shape[1]])
    model = specify(names, regressors, order, **options)
    s, k, e = model.structure, model.free.sum(), Estimates.blank(1, model, True)
    x = np.where(s.mask("sigma"), s.join({"sigma": np.eye(m) + 0.3}), rng.normal(size=s.size) / 5)
    root = rng.normal(size=(k, 2 * k)) / 50
    e.x[0] = e.plain[0] = np.where(model.free, x, model.fixed)
    e.cov[0], e.loglike[0], e.status[0] = root @ root.T, loglike, jv.Status.CONVERGED
    y = np.ones((30, m)) if y is None else y
    series = Series.of([y], [y[:, :0] if exog is None else exog])
    return jv.Fit(Record(model, e, "hessian", Labels(names), series))
