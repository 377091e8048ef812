"""Predictive distributions, in NumPy. They know nothing of models, names or dates."""

from .base import Distribution, Draw, Sampled, seeds
from .closed_forms import Mixture, Student
from .student_sums import StudentSums
from .wrappers import Mapped, Patched, Stack

__all__ = [
    "Distribution",
    "Draw",
    "Mapped",
    "Mixture",
    "Patched",
    "Sampled",
    "Stack",
    "Student",
    "StudentSums",
    "seeds",
]
