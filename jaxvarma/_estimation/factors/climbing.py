"""Limited-memory BFGS, on top of the approximate information."""

from collections import deque
from collections.abc import Callable

import numpy as np

from .information import Information
from .objective import FactorPoint, Objective

_MEMORY = 60  # steps
_REFRESH = 8  # iterations between new approximations
_LONGEST_STEP = 1.0  # in any scaled coordinate but the regression's
_HALVINGS = 25
_ROUNDING = 1e-13  # of the log-likelihood, relative to its terms


class FactorSearch:
    """One start on its way up. It can be taken further with a tighter tolerance."""

    def __init__(self, objective: Objective, point: FactorPoint) -> None:
        self.objective, self.point, self.iterations = objective, point, 0
        self.pairs: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=_MEMORY)
        self.information = Information(objective, point)
        self.distance = np.inf  # squared, from the maximum, in standard errors

    def run(self, tol: float, budget: int, tell: Callable[["FactorSearch"], None]) -> None:
        """Go on to within `tol` standard errors, or until `budget` evaluations have been spent."""
        while True:
            step = self._step()
            self.distance = float(step @ self.point.gradient)
            if self.distance < tol**2 or self.objective.evaluations >= budget:
                return
            if (found := self._along(step, budget)) is None:
                if not self.pairs or self.distance < 1e-6:
                    return
                self.pairs.clear()
                continue
            moved, turned = found.z - self.point.z, self.point.gradient - found.gradient
            if (curvature := moved @ turned) > 0:
                self.pairs.append((moved, turned, curvature))
            self.point, self.iterations = found, self.iterations + 1
            if self.iterations % _REFRESH == 0 or self.iterations < 4:
                self.information = Information(self.objective, found)
            tell(self)

    def _step(self) -> np.ndarray:
        rest, shares = self.point.gradient.copy(), []
        for moved, turned, curvature in reversed(self.pairs):
            shares.append(moved @ rest / curvature)
            rest -= shares[-1] * turned
        step = self.information.solve(rest)
        for (moved, turned, curvature), share in zip(self.pairs, shares[::-1], strict=True):
            step += (share - turned @ step / curvature) * moved
        return step

    def _along(self, step: np.ndarray, budget: int) -> FactorPoint | None:
        """Return a better point. Where rounding hides the gain, the slope has to show it."""
        objective, point, slope = self.objective, self.point, self.distance
        longest = np.abs(step[~objective.s.mask("mu", "beta")]).max()
        length = _LONGEST_STEP / max(longest, _LONGEST_STEP)
        noise = _ROUNDING * (abs(point.loglike) + 1e3 * objective.seen.sum())
        for _ in range(_HALVINGS):
            if objective.evaluations >= budget:
                break
            if (found := objective(point.z + length * step)) is None:
                length /= 2
                continue
            gain, later = found.loglike - point.loglike, float(found.gradient @ step)
            if gain > 1e-4 * length * slope + noise or (
                gain > -noise and abs(later) < 0.99 * slope
            ):
                return found
            if later > 0 and gain > 0:
                return found
            length *= np.clip(slope / (slope - later) if later < 0 else 0.5, 0.1, 0.5)
        return None
