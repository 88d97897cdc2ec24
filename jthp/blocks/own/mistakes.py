"""One message for each usual mistake in own code. It names the caller's line and the fix."""

import linecache
import re
import traceback
from types import TracebackType
from typing import Any

from jax import errors

from jthp.blocks.own import parameters, source
from jthp.blocks.own.source import Line
from jthp.errors import InputError, printable

_OR_NUMPY = "or pass the code through jthp.from_numpy, which runs it as it is"
_SYMBOLS = re.compile(r"(?i).*(sym|data|qam|psk).*|_*[sdux]?")
"""Matches the names that a precoder's third argument has if it is meant for the symbols."""
_DRAWS = r"(Tracer|KeyArray).* attribute '?(\w*normal|uniform|random|integers|choice)\b"


def _text(line: Line) -> str:
    return linecache.getline(*line).strip()


def located(name: str, line: Line | None, message: str) -> str:
    """The message behind the scheme's name and the caller's line, whose text follows it."""
    if line is None:
        return f"{name}: {message}"
    return f"{name} ({line}): {message}" + (
        f"\n    {printable(text)}" if (text := _text(line)) else ""
    )


def line_of(error: BaseException, code: Any) -> Line | None:
    """The caller's line at which the error was raised."""
    frames = traceback.walk_tb(error.__traceback__)
    return source.innermost((Line(f.f_code.co_filename, number) for f, number in frames), code)


def summary(error: BaseException) -> str:
    """The error's first line, and the next if that announces one."""
    first, *others = [line for line in str(error).splitlines() if line.strip()] or [""]
    text = " ".join([first, *others[:1]] if first.endswith(":") else [first])
    return printable(f"{type(error).__name__}: {text}", 500)


def _numpy_habit(error: Exception, text: str) -> str | None:
    """What is wrong and how to mend it, if the error comes from what only plain NumPy allows."""
    if isinstance(error, errors.TracerBoolConversionError) and text.startswith("while"):
        return "compiled code cannot run a Python `while` on array values; use jax.lax.while_loop"
    if isinstance(error, errors.TracerBoolConversionError):
        return (
            "compiled code cannot take a Python `if`, `and`, `or`, `min` or `max` of array values; "
            "use jnp.where(condition, a, b), `&`, `|`, jnp.minimum or, for a `break`, "
            "jax.lax.while_loop"
        )
    if isinstance(error, errors.NonConcreteBooleanIndexError):
        return (
            "a boolean mask selects a varying number of entries, and compiled code needs fixed "
            "shapes; use jnp.where(mask, x, 0) or x.mean(where=mask)"
        )
    if isinstance(error, errors.TracerArrayConversionError):
        return "NumPy cannot take the arrays of compiled code; use jax.numpy here"
    if isinstance(error, errors.ConcretizationTypeError | errors.TracerIntegerConversionError):
        return (
            "compiled code cannot turn an array into a Python number, a size or a range; "
            "keep it an array and use jax.numpy"
        )
    if isinstance(error, AttributeError) and re.search(_DRAWS, str(error)):
        return "a JAX key is no NumPy generator; give it to the functions of jax.random"
    if isinstance(error, TypeError) and "immutable" in str(error):
        return "a JAX array takes no item assignment; write w = w.at[k].set(value)"
    return None


def about_third_argument(code: Any) -> str | None:
    """What is wrong, if a precoder has a third argument that is not meant for the symbols."""
    name = parameters.third_argument(code)
    if name is None or _SYMBOLS.fullmatch(name):
        return None
    fix = "*, context" if name == "context" else f"*, {name}=1.0"
    return (
        f"a precoder's third argument gets the symbols, and yours is `{name}`. If it is something "
        f"else, make it keyword-only: (h, noise_variance, {fix})"
    )


def _in_own_frames(error: Exception, code: Any) -> Exception:
    """The error with a traceback that has only the caller's frames."""
    kept = None
    for frame, number in reversed(list(traceback.walk_tb(error.__traceback__))):
        if source.innermost([Line(frame.f_code.co_filename, number)], code):
            kept = TracebackType(kept, frame, -1, number)
    error.__cause__ = error.__context__ = None
    vars(error).pop("__notes__", None)
    return error.with_traceback(kept)


def explained(error: Exception, name: str, code: Any, expected: str) -> InputError:
    """The error to raise for one that came from a call of the code, which should be `expected`."""
    line = line_of(error, code)
    where = line or source.definition(code)
    if isinstance(error, InputError):
        return (
            error if str(error).startswith(name) else InputError(located(name, where, str(error)))
        )
    if habit := _numpy_habit(error, _text(line) if line else ""):
        return InputError(located(name, where, f"{habit}, {_OR_NUMPY}"))
    if "precoder" in expected and (third := about_third_argument(code)):
        message = f"{third}. It raised {summary(error)}"
    elif line:
        message = f"your own code raised {summary(error)}"
    else:
        message = f"it must be {expected}. Calling it raised {summary(error)}"
    result = InputError(located(name, where, message))
    result.__cause__ = _in_own_frames(error, code) if line else None
    return result
