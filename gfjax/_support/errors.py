"""The error and the warnings that gfjax raises."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the remedy."""


class GfjaxWarning(UserWarning):
    """Something about the input or the result that deserves a look."""


class ConvergenceWarning(GfjaxWarning):
    """A solve ended without converging."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest known word, or "" if none is near."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
