"""The error and the warnings that gfjax raises."""

import difflib
from collections.abc import Container, Iterable


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the remedy.

    Example:
        >>> import gfjax
        >>> try:
        ...     gfjax.Fixed(-1.0)
        ... except gfjax.InputError as error:
        ...     print("dt" in str(error))
        True
    """


class GfjaxWarning(UserWarning):
    """Something about the input or the result that deserves a look.

    Example:
        >>> import warnings, gfjax
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", gfjax.GfjaxWarning)  # stop at any of them
        ...     problem = gfjax.gaussian_problem("H2", "sto-3g", "hf")
    """


class ConvergenceWarning(GfjaxWarning):
    """A solve ended without converging.

    Example:
        >>> import warnings, gfjax
        >>> problem = gfjax.gaussian_problem("LiH", "sto-3g", "hf")
        >>> with warnings.catch_warnings(action="ignore", category=gfjax.ConvergenceWarning):
        ...     print(gfjax.solve(problem, max_steps=1).converged)
        False
    """


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest known word, or "" if none is near."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def spelling_hint(name: str, known: Iterable[str]) -> str:
    """`suggestion` for the name of a method or a basis, where a near name is usually another one.

    Only a slip of the fingers counts, and only if it points to one name: two neighbours swapped, or
    one wrong letter after the first. Case, hyphens, underscores and spaces do not matter.
    """
    spellings = {plain_name(each): each for each in known}
    typed = plain_name(name)
    meant = [each for plain, each in spellings.items() if _is_slip(typed, plain, spellings)]
    return f" Did you mean {meant[0]!r}?" if len(meant) == 1 else ""


def plain_name(name: str) -> str:
    """A name as PySCF's tables key it."""
    return "".join(c for c in name.lower() if c not in "-_ ")


def _is_slip(typed: str, name: str, known: Container[str]) -> bool:
    if len(typed) != len(name):
        return False
    wrong = [i for i in range(len(name)) if typed[i] != name[i]]
    if len(wrong) == 2 and wrong[1] == wrong[0] + 1:
        pair = typed[wrong[0] : wrong[1] + 1]
        return pair[::-1] == name[wrong[0] : wrong[1] + 1] and not pair.isdigit()
    if len(wrong) != 1:
        return not wrong
    # A letter that is added to a name, as in def2-SVPD, marks a variant of it.
    (i,) = wrong
    return i > 0 and (typed[i] + name[i]).isalpha() and name[:i] + name[i + 1 :] not in known
