"""The failures that jthp explains to its user."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A scenario, file or argument cannot be used. The message names the cause and the fix."""


class RunError(RuntimeError):
    """A run could not go on, through no fault of its input. Saved results are intact."""


def printable(text: object, limit: int = 200) -> str:
    """A user's text, cut short and with nothing in it that a terminal would act on."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text)[: limit + 1])
    return shown if len(shown) <= limit else shown[:limit] + "…"


def suggest(word: object, known: Iterable[str]) -> str:
    """How to mend an unknown word: the nearest known one, or else the choice."""
    names = list(known)
    if nearest := difflib.get_close_matches(str(word)[:100].lower(), names[:1000], n=1, cutoff=0.7):
        return f'did you mean "{printable(nearest[0])}"?'
    return "choose from " + ", ".join(map(printable, names[:30])) + (", …" if names[30:] else "")
