"""Finds all of a scenario's mistakes at once, each with its fix.

One mistake hides those behind it. So each is mended in a copy, as its message proposes, and the
copy is checked again. No mended copy is ever run.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from pydantic import ValidationError

from jthp.errors import InputError
from jthp.scenario import channels, keys, precoders, trackers
from jthp.scenario.fields import (
    Problem,
    SplitLabel,
    UnknownSetting,
    UnknownValue,
    squeezed,
    variants,
)
from jthp.scenario.messages import Mistake, line, mistakes_in, refusal
from jthp.scenario.plot import Plot
from jthp.scenario.study import Simulation, Stop, Tune
from jthp.scenario.traffic import Traffic
from jthp.scenario.transmitter import Transmitter

T = TypeVar("T")
_ROUNDS = 40
_HYBRID = (
    'for phase shifters before any precoder, add analog = "phase-shifters"; for fixed beams to '
    'groups of users, with THP in each, write type = "hybrid-thp"'
)


def _by_word(groups: Mapping[str, str]) -> dict[str, str]:
    return {word: meant for meant, words in groups.items() for word in words.split()}


_SETTINGS = _by_word(
    {
        "antennas": "m n nt ntx tx txantennas bsantennas numantennas nantennas numtxant",
        "users": "k u nu nue ues numusers nusers numue",
        "rx_antennas": "nr nrx rx ueantennas numrxant",
        "snr_db": "snr snrs snrdb snrrange",
        "ebn0_db": "ebn0 ebno ebnodb",
        "modulation": "mod constellation qam",
        "trials": "ntrials numtrials runs realizations realisations montecarlo samples",
        "symbols": "nsymbols numsymbols blocklength",
        "model": "type",
        "type": "model algorithm method",
        "path": "file filename",
        "schemes": "scheme precoders trackers algorithms",
        "regularization": "alpha regularisation",
        "forgetting": "lambda mur forgettingfactor",
        "step_size": "mu step",
        "colour": "color",
        "dac_bits": "bits dac resolution",
        "backoff_db": "backoff ibo ibodb",
        "transmitter": "hardware impairments",
    }
)
_VALUES = _by_word(
    {
        "rzf": "mmse lmmse wiener regularizedzf regularisedzf",
        "mf": "mrt mr mrc cb matchedfilter conjugate",
        "zf": "zeroforcing zfbf",
        "rayleigh": "iid gaussian",
        "kalman": "kf",
    }
)


def _fields(union: Any, tag: str) -> set[str]:
    return {name for member in variants(union, tag).values() for name in member.model_fields}


def _homes(top: Iterable[str]) -> dict[keys.Key, Iterable[str]]:
    """The settings of each table. All the schemes' tables stand as one."""
    schemes = _fields(precoders.AnyPrecoder, "type") | _fields(trackers.AnyTracker, "type")
    return {
        (): top,
        ("channel",): _fields(channels.AnyMovingChannel, "model"),
        ("stop",): Stop.model_fields,
        ("traffic",): Traffic.model_fields,
        ("transmitter",): Transmitter.model_fields,
        ("tune",): Tune.model_fields,
        ("plot",): Plot.model_fields,
        ("schemes", "NAME"): schemes,
    }


def _setting(key: keys.Key, problem: UnknownSetting, top: Iterable[str]) -> tuple[str, keys.Key]:
    """The message, and the key under which the value belongs; or an empty one."""
    words = [key[-1], key[-1].lower(), _SETTINGS.get(squeezed(key[-1]), "")]
    if meant := next((word for word in words if word in problem.known), None):
        return f'unknown setting; did you mean "{meant}"?', (*key[:-1], meant)
    if squeezed(key[-1]).startswith("hybrid"):
        return f"unknown setting; {_HYBRID}", ()
    if key[0] == "schemes" and squeezed(key[-1]) in ("name", "label", "title", "displayname"):
        return f"a name to show belongs in [plot.names], as {keys.spell(key[1:2])} = ...", ()
    for word in words:
        for home, names in _homes(top).items():
            if word in names and home[:1] != key[:-1][:1]:
                place = f"in [{'.'.join(home)}], as {'.'.join((*home, word))}"
                place = place if home else f"at the top, above the first [table], as {word}"
                return f"unknown setting here; it belongs {place}", (*home, word) * (len(home) < 2)
    nearest = re.search(r'did you mean "(\w+)"', str(problem))
    return str(problem), (*key[:-1], nearest[1]) if nearest else ()


def _value(problem: UnknownValue) -> tuple[str, str | None]:
    """The message, and the value that was meant."""
    word = squeezed(str(problem.word))
    if word == "mmsethp" and "cthp" in problem.options:
        return 'unknown value; write "cthp" or "dthp", with regularization = 1', "cthp"
    if word.startswith("hybrid") and {"hybrid-thp", "phase-shifters"} & set(problem.options):
        return f"unknown value; {_HYBRID}", None
    if (meant := _VALUES.get(word)) in problem.options:
        return f'unknown value; did you mean "{meant}"?', meant
    nearest = re.search(r'did you mean "([\w-]+)"', str(problem))
    return str(problem), nearest and nearest[1]


def _mended(table: dict[str, Any], mistake: Mistake, top: Iterable[str]) -> tuple[str, dict]:
    """A mistake's message, and the table without it if it is clear what was meant."""
    key = tuple(map(str, mistake.location))
    problem = mistake.problem
    if (given := keys.lookup(table, key)) is None:
        return mistake.message, table
    if isinstance(problem, UnknownSetting):
        message, home = _setting(key, problem, top)
        table = keys.assign(table, key, None)
        free = home and keys.lookup(table, home) is None
        return message, keys.assign(table, home, given) if free else table
    if isinstance(problem, UnknownValue):
        message, meant = _value(problem)
        return message, keys.assign(table, key, meant) if meant else table
    if isinstance(problem, SplitLabel):
        labels = {(*key[:-1], f"{key[-1]}.{rest}"): given[rest] for rest in problem.rests}
        table = keys.assign(table, key, None)
        for label, scheme in labels.items():
            table = keys.assign(table, label, scheme)
        return f"{problem}, as in [{keys.spell(next(iter(labels)))}]", table
    return mistake.message, table


def validated(table: dict[str, Any], check: Callable[[dict[str, Any]], T], kinds: Any) -> T:
    """Return `check(table)`, or raise an `InputError` with every mistake in any of the `kinds`."""
    lines: list[str] = []
    for _ in range(_ROUNDS):
        try:
            checked = check(table)
        except (Problem, ValidationError) as failure:
            before = table
            kind = variants(kinds, "kind").get(str(table.get("kind", "link")))
            for mistake in mistakes_in(failure):
                try:
                    message, table = _mended(table, mistake, (kind or Simulation).model_fields)
                except InputError:  # its home is not a table
                    message = mistake.message
                lines.append(line(before, mistake.location, message))
            if table == before:
                break
        else:
            if not lines:
                return checked
            break
    raise refusal(lines)
