"""From a shipped name, a file or a dictionary to a validated scenario."""

import os
import re
import tomllib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from jthp import limits
from jthp.errors import InputError, no_such_scheme, printable, suggest
from jthp.scenario import keys, paths
from jthp.scenario.cell import Cell
from jthp.scenario.churn import Churn
from jthp.scenario.complexity import Complexity
from jthp.scenario.fields import Tagged, choice, variants
from jthp.scenario.link import Link
from jthp.scenario.messages import explained
from jthp.scenario.mistakes import validated
from jthp.scenario.network import Network
from jthp.scenario.ofdm import Ofdm
from jthp.scenario.study import Scenario, sweep_axes
from jthp.scenario.tracking import DownlinkTracking, UplinkTracking
from jthp.text_files import read_text

Kind = Link | Churn | UplinkTracking | DownlinkTracking | Ofdm | Cell | Network | Complexity
ScenarioLike = Scenario | Mapping[str, Any] | str | os.PathLike[str]

_GROUPS = {
    "Start here": ("quickstart", "thp-variants", "deep-ber"),
    "Larger comparisons": ("rivals", "coded", "cell$"),
    "Real transmitters": ("hardware", "one-bit"),
    "Networks of many sites": ("cell-free", "multi-cell"),
    "For `jthp tune`": ("tune",),
    "Fang et al.: updating THP as users come and go": ("fang",),
    "Zarei et al.: hybrid linear/THP for groups of users": ("zarei", "hybrid"),
    "Zu et al.: coordinated THP for users with several antennas": ("zu",),
    "Liu et al.: recursive precoding for OFDM": ("liu",),
    "Chopra et al.: tracking a moving channel": ("chopra",),
}
"""For each group of shipped scenarios, patterns for how their names begin."""
_RIVALS = {("snr_db",): ("ebn0_db",), ("ebn0_db",): ("snr_db",)}


def shipped() -> dict[str, Path]:
    """The file of each shipped scenario: inside the package, or beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "shipped" if (package / "shipped").is_dir() else package.parent / "scenarios"
    files = {path.stem: path for path in folder.glob("*.toml")}
    by_number = sorted(files, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(3), name))
    return {name: files[name] for name in by_number}


def shipped_by_group() -> dict[str, dict[str, str]]:
    """The description of each shipped scenario, under the title of its group."""
    texts = {name: _parse(path)["description"] for name, path in shipped().items()}
    return {
        title: {name: texts[name] for start in starts for name in texts if re.match(start, name)}
        for title, starts in _GROUPS.items()
    }


def locate(name: str | os.PathLike[str]) -> Path:
    path = Path(name).expanduser()
    ready = shipped()
    if os.path.isfile(path):
        return path
    if str(name) in ready:
        return ready[str(name)]
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder; name a scenario file, such as scenario.toml in it")
    hint = suggest(path.stem, ready)
    fix = hint if hint.endswith("?") else "check the path, or see `jthp list`"
    raise InputError(f"{printable(name)}: no such file or shipped scenario; {fix}")


def _parse(path: Path) -> dict[str, Any]:
    if path.suffix.lower() in (".mat", ".npy", ".npz", ".h5", ".hdf5", ".csv"):
        raise InputError(f"{path} is a channel file, not a scenario; start with `jthp inspect`")
    text = read_text(path, limits.SCENARIO_BYTES)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a scenario") from None
    except ValueError as error:
        hint = "Text needs straight quotes, lists need [ ], and decimals take a point."
        if "\\" in text:
            hint += " Write a path with / or in 'single quotes'."
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from None


def plain(value: Any) -> Any:
    """What a Python caller may pass, such as arrays, ranges and paths, as TOML values."""
    if isinstance(value, Mapping):
        return {str(name): plain(item) for name, item in value.items() if item is not None}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, complex):
        return str(value).strip("()")
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return value


def _override(table: dict[str, Any], name: str, value: Any) -> dict[str, Any]:
    """Set one key. That also ends a sweep over it, which would otherwise win."""
    key = keys.parse(name)
    if "sweep" in table:
        with explained(table):
            table = keys.assign(table, ("sweep",), sweep_axes(table["sweep"]))
        table = keys.assign(table, ("sweep", keys.spell(key)), None)
        for name, values in table["sweep"].items():
            swept = keys.parse(name)
            if key[: len(swept)] == swept and keys.lookup(values[0], key[len(swept) :]) is not None:
                raise InputError(
                    f"{keys.spell(key)} is set by the sweep over {name}; remove that too, "
                    f"with --set sweep.{name}="
                )
    if key[0] == "sweep" and key[2:]:
        key = ("sweep", keys.spell(key[1:]))
    labels = table.get("schemes") or ()
    if key[0] == "schemes" and key[2:] not in ((), ("type",)) and key[1] not in labels:
        raise InputError(f"{keys.spell(key[:2])}: {no_such_scheme(key[1], labels)}")
    if key in _RIVALS:
        table = keys.assign(table, _RIVALS[key], None)
    return keys.assign(table, key, plain(value))


def read(source: ScenarioLike, overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The scenario's table, not yet validated."""
    if isinstance(source, Scenario):
        table = source.table(defaults=False)
    elif isinstance(source, Mapping):
        table = plain(source)
    elif isinstance(source, str | os.PathLike):
        path = locate(source)
        table = paths.anchored(_parse(path), path.parent)
    else:
        raise InputError(f"a scenario is a name, a path or a dict, not {type(source).__name__}")
    for name, value in (overrides or {}).items():
        table = _override(table, name, value)
    return paths.anchored(table, Path())


def has_precoder(table: Mapping[str, Any]) -> bool:
    """Whether the table's kind has one precoder for all its schemes."""
    kinds = variants(Kind, "kind")
    with explained(table):
        kind = choice(table.get("kind", "link"), tuple(kinds), "kind")
    return "precoder" in kinds[kind].model_fields


def load(source: ScenarioLike, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario, and check it at every point of its sweep.

    Args:
        source: A shipped scenario's name, the path of a TOML file, a dict of the same shape, or a
            scenario that was loaded before.
        overrides: New values by dotted key, such as `{"channel.users": 8}`. None removes a setting.

    Raises:
        InputError: The scenario cannot be used. The message lists each mistake with its fix.
    """
    table = read(source, overrides)
    scenario: Scenario = validated(table, partial(Tagged("kind", "link").pick, Kind), Kind)
    if scenario.sweep:
        for _ in scenario.points():
            pass
    return scenario
