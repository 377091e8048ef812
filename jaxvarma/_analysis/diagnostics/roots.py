"""The inverse roots of a fit's polynomials, and the AR and MA ones that nearly cancel."""

from typing import NamedTuple

import numpy as np

from ..._model.lag_algebra import inverse_roots
from ..._model.structure import AR_KEYS, MA_KEYS, Structure

_NEAR = 0.1  # between two inverse roots
_SHARED = 0.2  # the least singular value of the two polynomials side by side
_ZERO = 1e-3  # Restrictions leave inverse roots at zero, which stand for no factor.


class Cancellation(NamedTuple):
    """An inverse root of the AR polynomial `factor`, and the MA one that nearly undoes it."""

    factor: str
    ar: complex
    ma: complex


def factor_roots(s: Structure, x: np.ndarray) -> dict[str, np.ndarray]:
    """Return each factor's inverse roots, largest first; a seasonal factor's are in `B^s`."""
    roots = {key: inverse_roots(s.block(x, key)).astype(complex) for key in s.factors}
    return {key: z[np.lexsort((-z.imag, -abs(z)))] for key, z in roots.items()}


def cancellations(
    s: Structure, x: np.ndarray, roots: dict[str, np.ndarray]
) -> tuple[Cancellation, ...]:
    """Return the near-common factors, one for each conjugate pair.

    Among several series equal roots are not enough: the same combination of the equations must
    vanish on both sides, so that `[phi(z) theta(z)]` loses rank.
    """
    found = []
    for ar, ma in zip(AR_KEYS, MA_KEYS, strict=True):
        if ar not in roots or ma not in roots:
            continue
        others = roots[ma][abs(roots[ma]) > _ZERO]
        for z in roots[ar][(abs(roots[ar]) > _ZERO) & (roots[ar].imag >= 0)]:
            apart = abs(others - z)
            is_near = apart.min(initial=np.inf) < _NEAR
            if is_near and (s.m == 1 or _distance_from_common(s, x, (ar, ma), z) < _SHARED):
                found.append(Cancellation(ar, complex(z), complex(others[apart.argmin()])))
                others = np.delete(others, apart.argmin())
    return tuple(found)


def _distance_from_common(s: Structure, x: np.ndarray, keys: tuple[str, str], z: complex) -> float:
    """Return the least singular value of `z^k c(1/z)` for both `keys`, in units of the shocks."""
    root, sides = np.linalg.cholesky(s.block(x, "sigma")), []
    for key in keys:
        value = np.eye(s.m, dtype=complex)
        for coefficient in s.block(x, key):
            value = z * value - coefficient
        sides.append(np.linalg.solve(root, value @ root))
    return np.linalg.svd(np.hstack(sides), compute_uv=False)[-1]


def spelled(z: complex) -> str:
    """Write a root, with its conjugate if it has one."""
    return f"{z.real:.3f}" + (f" +/- {abs(z.imag):.3f}i" if abs(z.imag) >= 5e-4 else "")


def root_checks(
    roots: dict[str, np.ndarray], cancelling: tuple[Cancellation, ...]
) -> list[tuple[str, str]]:
    """Return the summary's lines on the roots."""
    moduli = ", ".join(f"{key} {abs(z[0]):.3f}" for key, z in roots.items())
    lines = [("Inverse roots", f"largest modulus: {moduli}")] if roots else []
    if cancelling:
        pairs = "; ".join(
            f"{c.factor} {spelled(c.ar)} and {c.factor.replace('phi', 'theta')} {spelled(c.ma)}"
            for c in cancelling[:3]
        )
        more = f"; and {len(cancelling) - 3} more pairs" if cancelling[3:] else ""
        advice = "Lower orders may fit as well."
        lines.append(("Cancellation", f"inverse roots nearly cancel: {pairs}{more}. {advice}"))
    return lines
