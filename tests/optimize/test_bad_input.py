import numpy as np
import pandas as pd
import pytest

import jaxvarma as jv
from jaxvarma._model.specification import specify
from jaxvarma._runtime import programs

RNG = np.random.default_rng(0)
Y = pd.DataFrame(RNG.normal(size=(60, 2)), columns=["a", "b"])
X = pd.DataFrame({"x": RNG.normal(size=60)})
T = np.arange(60.0)
GOOD = jv.Params(np.zeros((1, 2, 2)), np.zeros((1, 2, 2)), np.eye(2), np.zeros(2))

CASES = [
    ({"y": Y.assign(b=0.1)}, "'b' is constant"),
    ({"y": Y.assign(b=np.nan)}, "'b' is all missing"),
    ({"y": Y.assign(c=Y.a - 2 * Y.b + 7)}, "'a', 'b', 'c' are collinear"),
    ({"y": Y.assign(b=np.where(T == 7, np.inf, Y.b))}, "'b' of y has an infinity in row 7"),
    ({"y": Y.assign(b=[*Y.b[:59], "oops"])}, "'b' of y has the text 'oops' in row 59"),
    ({"y": [[1.0, 2.0], [3.0, "x"], [0, 1]]}, "'y2' of y has the text 'x' in row 1"),
    ({"y": Y.assign(b=pd.date_range("2020", periods=60))}, "dates belong in the index"),
    ({"y": Y.set_axis(["a", "a"], axis=1)}, "two columns named 'a'"),
    ({"y": Y * 1e200}, "rescale it"),
    ({"y": Y[:6]}, "too few observations: 12 .* for 13 free"),
    ({"y": Y.T}, "looks transposed"),
    ({"y": Y[:0]}, "y is empty"),
    ({"y": np.zeros((4, 5, 6))}, r"shape \(4, 5, 6\)"),
    ({"y": Y.assign(b=0.1 * T), "order": (1, 1, 0)}, "'b' is constant after differencing"),
    ({"y": Y.where(Y < 2), "method": "mauricio"}, "needs complete data"),
    ({"y": Y.a.where(T % 4 != 1), "seasonal_order": (0, 1, 0, 4)}, "observed too seldom"),
    ({"order": (-1, 0)}, "order's p must be a whole number"),
    ({"order": (1.5, 0)}, "order's p"),
    ({"order": 1}, r"order must be \(p, q\)"),
    ({"order": (10**9, 0)}, "orders are too large"),
    ({"order": (1, 10**12, 0)}, "orders are too large"),
    ({"y": RNG.normal(size=(99, 51))}, "limit is 50"),
    ({"y": RNG.normal(size=(99, 40)), "order": (3, 3)}, "limit is 8000"),
    ({"seasonal_order": (1, 0, 0, 1)}, "period s"),
    ({"seasonal_order": (1, 0, 0, 60)}, "for a seasonal lag of 60"),
    ({"fixed": {"phi1[a,c]": 0}}, r"unknown name 'phi1\[a,c\]' in fixed"),
    ({"fixed": {"beta": [[0.0]]}}, "unknown name 'beta'"),
    ({"fixed": {"phi": np.zeros((2, 2, 2))}}, r"has shape \(2, 2, 2\)"),
    ({"fixed": {"phi": 2 * np.eye(2)}}, "no stationary model"),
    ({"fixed": {"sigma[a,a]": -1}}, "variance that is not positive"),
    ({"fixed": {"sigma": [[1, 2], [2, 1]]}}, "no positive definite sigma"),
    ({"fixed": {"sigma[b,a]": 0.5}, "cov": "diagonal"}, "cov='diagonal'"),
    ({"start": GOOD._replace(phi=[np.eye(2)])}, "phi is not stationary"),
    ({"start": GOOD._replace(theta=[2 * np.eye(2)])}, "theta is not invertible"),
    ({"start": GOOD._replace(sigma=np.ones((2, 2)))}, "sigma is not positive definite"),
    ({"start": GOOD._replace(mu=[np.nan, 0])}, "holds NaN"),
    ({"exog": X[:59]}, "exog has 59 rows, but y has 60"),
    ({"exog": X.set_axis(range(1, 61))}, "index of exog differs"),
    ({"exog": X.where(X.index.to_series() != 3)}, "exog 'x' is NaN or infinite in row 3"),
    ({"exog": X.assign(one=1.0)}, "'one' is constant, so collinear with the mean"),
    ({"exog": X.assign(z=2 * X.x + 1)}, "'x', 'z' are collinear"),
    ({"exog": X.assign(one=1.0), "order": (1, 1, 0)}, "'one' is wiped out by differencing"),
    ({"exog": X.assign(t=T), "order": (0, 1, 0), "mean": True}, "'t' is constant after diff"),
    ({"exog": X.assign(z=Y.a)}, "'a', 'z' of y and exog are collinear"),
    ({"y": Y.a.where(T != 5), "exog": 1.0 * (T == 5)}, "'x1' is zero wherever 'a' is observed"),
    ({"stderr": "sandwich"}, "stderr must be one of"),
    ({"tol": 0}, "tol must be"),
    ({"starts": 0}, "starts must be"),
    ({"max_evals": -5}, "max_evals must be"),
    ({"optimizer": "adam"}, "optax optimizer"),
    ({"monitor": "yes"}, "monitor"),
]


@pytest.mark.parametrize(("change", "message"), CASES, ids=[case[1] for case in CASES])
def test_refused_by_name_before_any_compilation(change, message):
    before = len(programs._programs)
    with pytest.raises(ValueError, match=message):
        jv.fit(**{"y": Y, "order": (1, 1)} | change)
    assert len(programs._programs) == before


def test_commas_in_names_never_give_two_entries_one_label():
    fixed = {"phi1['a,a','a']": 0.25, "sigma['a','a,a']": 0.5}
    model = specify(("a", "a,a"), (), (1, 0), fixed=fixed)
    assert len(set(model.names)) == len(model.names)
    assert model.form.block(model.fixed, "phi")[0, 1, 0] == 0.25
    assert model.form.block(model.fixed, "sigma")[1, 0] == 0.5
    with pytest.raises(ValueError, match="unknown name"):
        specify(("a", "a,a"), (), (1, 0), fixed={"phi1[a,a,a]": 0.0})
    names = specify(("a", "a,x"), ("x,z", "z"), (0, 0)).names
    assert len(set(names)) == len(names)
    assert "mu[Bonn, DE]" in specify(("Bonn, DE", "Lyon, FR"), (), (1, 0)).names
