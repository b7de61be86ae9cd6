"""An analysis that is ready to search: the design, the user's checked choices, and the models."""

from .choices import Choices
from .problem import Decisions, Problem, build_problem

__all__ = ["Choices", "Decisions", "Problem", "build_problem"]
