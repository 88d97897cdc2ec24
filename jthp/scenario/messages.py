"""Validation failures as short messages that name the setting, its value and the fix."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from pydantic import ValidationError

from jthp.errors import InputError, printable
from jthp.scenario import keys
from jthp.scenario.fields import Problem

_MOST_LINES = 30
_WORDING = {
    "missing": "is missing; add it",
    "greater_than": "must be above {gt:,g}",
    "greater_than_equal": "must be at least {ge:,g}",
    "less_than": "must be below {lt:,g}",
    "less_than_equal": "must be at most {le:,.15g}",
    "int_from_float": "must be a whole number",
    "int_parsing": "must be a whole number, without quotes",
    "int_parsing_size": "is too large",
    "int_type": "must be one whole number; to try several, use [sweep]",
    "float_parsing": "must be a number, without quotes or a unit",
    "float_type": "must be one number; to try several, use [sweep]",
    "finite_number": "must be a finite number",
    "bool_parsing": "must be true or false",
    "bool_type": "must be true or false",
    "string_type": "must be text in quotes",
    "tuple_type": "must be a list in square brackets",
    "too_short": "needs at least {min_length} value(s)",
    "too_long": "takes at most {max_length:,} values",
}


class Mistake(NamedTuple):
    location: tuple[str | int, ...]
    message: str
    problem: Exception | None = None


def line(table: Any, location: tuple[str | int, ...], message: str) -> str:
    shown = []
    value = table
    for name in location:
        if isinstance(name, int) and not isinstance(value, list | tuple):
            continue  # a single value that was read as a list of one
        if name == "[key]" or (name == "type" and isinstance(value, str)):
            break  # the second is a table that is given by its type alone
        shown.append(name)
        if isinstance(value, Mapping):
            value = value.get(name)
        else:
            value = value[name] if isinstance(name, int) and name < len(value) else None
    plain = value is not None and not isinstance(value, Mapping)
    given = f" = {printable(keys.as_text(value), 60)}" if plain else ""
    return f"{printable(keys.spell(shown))}{given}: {message}" if shown else message


def mistakes_in(failure: Problem | ValidationError) -> Iterator[Mistake]:
    if isinstance(failure, Problem):
        yield Mistake(failure.key, str(failure), failure)
        return
    for error in failure.errors(include_url=False):
        context = error.get("ctx", {})
        if cause := context.get("error"):
            yield Mistake((*error["loc"], *getattr(cause, "key", ())), str(cause), cause)
        elif error["type"] != "too_short" or not error["input"]:  # else its items have failed
            wording = _WORDING.get(error["type"])
            yield Mistake(error["loc"], wording.format(**context) if wording else error["msg"])


def refusal(lines: Iterable[str]) -> InputError:
    listed = list(dict.fromkeys(lines))
    more = [f"… and {len(listed) - _MOST_LINES:,} more"] * (len(listed) > _MOST_LINES)
    return InputError("\n".join(listed[:_MOST_LINES] + more))


@contextmanager
def explained(table: Mapping[str, Any]) -> Iterator[None]:
    """Turn a failure to validate `table` into an `InputError`."""
    try:
        yield
    except (Problem, ValidationError) as failure:
        raise refusal(line(table, *mistake[:2]) for mistake in mistakes_in(failure)) from None
