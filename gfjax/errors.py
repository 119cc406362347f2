"""The public home of the error and the warnings, which warning filters name."""

from gfjax._support.errors import ConvergenceWarning, GfjaxWarning, InputError

__all__ = ["ConvergenceWarning", "GfjaxWarning", "InputError"]
