"""A pure VAR's first `p` rows, and the rest as cross-products: a cost that does not grow with n."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import mauricio
from ..._core.linalg import cholesky_pair, log_determinant, matmul, transpose
from ..._core.polynomials import weights
from ..._core.sizes import QR_ROWS
from ..._core.terms import Terms
from ..._model.structure import Structure
from .plan import Data, Layout, Plan
from .rows import with_design
from .scaling import Scaled


@dataclass(frozen=True)
class CrossProducts(Layout):
    """`extra` is a triangular factor of the later rows' lagged cross-products. There is no gap."""

    def unknowns(self, s: Structure, gaps: np.ndarray) -> np.ndarray:
        return gaps[:, :0]

    def arrays(self, s: Structure, scaled: Scaled, indicators: np.ndarray) -> list[np.ndarray]:
        p, live = s.ar_degree, scaled.series.live[:, s.lost :]
        factor = _lagged_factor(np.concatenate([scaled.w, scaled.x], axis=2), live, p)
        return [scaled.w[:, :p, None], scaled.x[:, :p], factor]

    def terms(self, plan: Plan, x: Array, data: Data[Array]) -> Terms:
        """The later rows' sum of squares depends only on their cross-products, so the rows of the
        factor, each `(p + 1, m + k)`, can stand in for them.
        """
        process, (columns, loading) = (
            plan.structure.process(x),
            with_design(plan.structure, x, data),
        )
        engine = mauricio.conditional_terms if plan.conditional else mauricio.exact_terms
        head = engine(process, columns, len(columns), loading=loading)
        p, m, _ = process.phi.shape
        root, inverse = cholesky_pair(process.sigma)
        filters = matmul(matmul(inverse, weights(process.phi, p + 1)), loading)
        shocks, later = matmul(data.extra, transpose(filters).reshape(-1, m)), data.length - p
        return head._replace(
            gram=head.gram + jnp.square(shocks).sum(),
            logdet=head.logdet + later * log_determinant(root),
            cells=head.cells + (later * m).astype(jnp.int32),
        )


def _lagged_factor(z: np.ndarray, live: np.ndarray, p: int) -> np.ndarray:
    """Return `R`, with `R'R` the cross-products of `(z(t), .., z(t-p))` over `t >= p`.

    QR keeps the digits that forming the cross-products would lose on persistent data.
    """
    size = (p + 1) * z.shape[2]
    factor = np.zeros((len(z), size, size))
    for start in range(p, z.shape[1], QR_ROWS):
        stop = min(start + QR_ROWS, z.shape[1])
        lagged = np.concatenate([z[:, start - j : stop - j] for j in range(p + 1)], axis=2)
        stacked = np.concatenate([factor, lagged * live[:, start:stop]], axis=1)
        factor = np.asarray(np.linalg.qr(stacked, "r"))
    return factor
