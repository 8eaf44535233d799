"""The one exception that users are meant to see."""

from collections.abc import Iterable
from difflib import get_close_matches


class FairsunError(Exception):
    """Something the user can mend. The message names the cause and the remedy."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The remedy for an unknown name: the likely one, or else all of them."""
    known = sorted(choices)
    close = get_close_matches(word.lower(), known, n=1)
    if close:
        return f"Did you mean `{close[0]}`?"
    return f"Choose from: {', '.join(known)}."
