"""The other programs, called through their public functions."""

import warnings

import jax.numpy as jnp
import numpy as np

import jaxvarma as jv


def drvarma_value(params, y, shea=False):
    """Return a function for one likelihood value in C: AS 311, or Shea's AS 242."""
    from drvarma._engine import elf_c, marma_c

    phi, theta, sigma, mu, y = (np.ascontiguousarray(x) for x in (*params, y))
    arguments = (len(mu), len(y), len(phi), len(theta), mu, phi, theta, sigma, y)
    return (lambda: marma_c(*arguments)[0]) if shea else (lambda: elf_c(*arguments, xitol=1e-12)[0])


def drvarma_fit(y, p, q):
    """Its two-step start often aborts at once; then its plain start runs too."""
    from drvarma._engine import estimate_w

    result = estimate_w(y, p, q, include_mean=True, twostep=True)
    return estimate_w(y, p, q, include_mean=True, twostep=False) if result["ifault"] else result


def drvarma_maximum(result, y):
    """The exact likelihood at its estimates, since the one that it reports is truncated."""
    m = y.shape[1]
    phi, theta = (np.reshape(result[key], (-1, m, m)) for key in ("phi", "theta"))
    params = jv.Params(phi, theta, np.reshape(result["sigma"], (m, m)), np.ravel(result["mu"]))
    padded = np.pad(y, ((0, -len(y) % 256), (0, 0)))
    return float(jv.loglike(params, padded, method="kalman", length=len(y)))


def drvarma_echelon(y, indices):
    """Its exact fit of an echelon form with a mean, untruncated."""
    import fue
    from drvarma.ladder import Ladder, LadderSeries

    series = []
    for i, column in enumerate(y.T):
        data = fue.TimeSeries(column, freq=1, name=f"y{i}")
        model = fue.Model(data, mu=column.mean(), estimate_mu=True, boxlam=1.0, refactor=1.0)
        series.append(LadderSeries(data.name, data, model))
    return Ladder(series, echelon=indices, own="free", method=2).fit()


def statsmodels_model(y, p, q):
    from statsmodels.tsa.statespace.varmax import VARMAX

    warnings.simplefilter("ignore")  # Importing statsmodels turns its own warnings back on.
    return VARMAX(y, order=(p, q), trend="c")


def dynamax_loglike(params, y):
    """The exact likelihood by dynamax's Kalman filter, started from the stationary covariance."""
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    phi, theta, sigma, mu = params
    m = len(mu)
    size = m * max(len(phi), len(theta) + 1)

    def column(blocks):
        return jnp.zeros((size, m)).at[: len(blocks) * m].set(blocks.reshape(-1, m))

    transition = jnp.hstack([column(phi), jnp.eye(size, size - m)])
    loading = column(jnp.concatenate([jnp.eye(m)[None], -theta]))
    noise = loading @ sigma @ loading.T
    lyapunov = jnp.eye(noise.size) - jnp.kron(transition, transition)
    stationary = jnp.linalg.solve(lyapunov, noise.ravel()).reshape(noise.shape)
    first = (jnp.zeros(size), stationary)
    system = make_lgssm_params(*first, transition, noise, jnp.eye(m, size), jnp.zeros((m, m)))
    return lgssm_filter(system, y - mu).marginal_loglik
