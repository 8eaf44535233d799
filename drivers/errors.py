"""The one exception that users are meant to see."""

from collections.abc import Iterable
from difflib import get_close_matches


class FairsunError(Exception):
    """Something the user can mend. The message names the cause and the remedy."""


def suggestion(word: str, choices: Iterable[str], *, otherwise: str = "") -> str:
    """The remedy for an unknown name: the likely one, or else `otherwise` or all of them."""
    known = {choice.lower(): choice for choice in sorted(choices)}
    if close := get_close_matches(word.lower(), known, n=1):
        return f"Did you mean `{known[close[0]]}`?"
    return otherwise or f"Choose from: {', '.join(known.values())}."
