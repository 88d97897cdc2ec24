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
    typed = str(word)[:100].lower()
    containing = [name for name in names if len(typed) > 2 and typed in name]
    nearest = sorted(containing, key=len)[:2] or difflib.get_close_matches(
        typed, names[:1000], 1, 0.7
    )
    if nearest:
        return "did you mean " + " or ".join(f'"{printable(name)}"' for name in nearest) + "?"
    return "choose from " + ", ".join(map(printable, names[:30])) + (", …" if names[30:] else "")


def no_such_scheme(label: str, known: Iterable[str]) -> str:
    fix = suggest(label, known)
    own = "" if fix.endswith("?") else ', or add it for your own code with type = "custom"'
    return f"there is no such scheme; {fix}{own}"
