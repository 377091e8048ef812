"""The numbers that estimation produces, for a batch of members."""

from dataclasses import dataclass

import numpy as np

from .._model.model import Model
from .status import Status


@dataclass
class Estimates:
    """Results in the user's units. Every array leads with the member."""

    x: np.ndarray  # the form's vector
    plain: np.ndarray  # the plain vector that it stands for
    jacobian: np.ndarray  # of `plain` in `x`; of size zero where they are the same
    gradient: np.ndarray  # of the log-likelihood
    cov: np.ndarray  # of the free entries; of size zero without standard errors
    loglike: np.ndarray
    parameters: np.ndarray  # the number of free ones; with `shrink`, the effective number
    shrink: np.ndarray  # the prior's scales; of size zero without one
    degenerate: np.ndarray
    status: np.ndarray
    message: np.ndarray
    nobs: np.ndarray
    iterations: np.ndarray
    evaluations: np.ndarray
    starts: np.ndarray
    starts_at_best: np.ndarray

    @classmethod
    def blank(cls, count: int, model: Model, with_errors: bool) -> "Estimates":
        """Return members that have all failed."""

        def unknown(*shape: int) -> np.ndarray:
            return np.full((count, *shape), np.nan)

        size, plain_size = model.form.size, model.structure.size
        free = int(model.free.sum()) if with_errors else 0
        return cls(
            x=unknown(size),
            plain=unknown(plain_size),
            jacobian=unknown(0, 0) if model.form.is_plain else unknown(plain_size, size),
            gradient=unknown(size),
            cov=unknown(free, free),
            loglike=unknown(),
            parameters=np.full(count, float(model.free.sum())),
            shrink=unknown(len(model.groups)),
            degenerate=np.zeros(count, bool),
            status=np.full(count, Status.BAD_DATA),
            message=np.full(count, "", object),
            **{name: np.zeros(count, int) for name in COUNTS},
        )

    def take(self, members: np.ndarray | list[int] | slice) -> "Estimates":
        """Return some of the members."""
        return Estimates(*[array[members] for array in vars(self).values()])

    def put(self, members: np.ndarray, other: "Estimates") -> None:
        """Overwrite some of the members."""
        for name, array in vars(self).items():
            array[members] = getattr(other, name)


COUNTS = ("nobs", "iterations", "evaluations", "starts", "starts_at_best")
