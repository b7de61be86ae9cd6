"""One analysis before its search: the user's choices, and the stages that they wire together."""

from .choices import Choices
from .problem import Decisions, Problem, build_problem

__all__ = ["Choices", "Decisions", "Problem", "build_problem"]
