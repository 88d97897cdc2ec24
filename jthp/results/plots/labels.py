"""The words and symbols that stand in a figure for a scenario's keys and values."""

import re
import textwrap
import tomllib
from collections.abc import Hashable, Mapping
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import MathTextParser
from matplotlib.textpath import TextToPath

from jthp.errors import printable
from jthp.results.layout import shown

_WORDS = {
    "snr_db": ("SNR (dB)", "SNR {} dB"),
    "ebn0_db": ("$E_b/N_0$ (dB)", "$E_b/N_0$ = {} dB"),
    "sinr_db": ("SINR (dB)", "SINR {} dB"),
    "pilot_snr_db": ("Pilot SNR (dB)", "Pilots at {} dB"),
    "uplink_snr_db": ("Uplink SNR (dB)", "Uplink at {} dB"),
    "rate": ("Rate (bit per channel use)", "Rate {}"),
    "code.rate": ("Code rate", "Code rate {}"),
    "antennas": ("Number of antennas", "{} antennas"),
    "rx_antennas": ("Antennas per user", "{} antennas per user"),
    "users": ("Number of users", "{} users"),
    "select": ("Users selected", "{} users selected"),
    "streams": ("Streams per user", "{} streams per user"),
    "symbols": ("Symbols per draw", "{} symbols"),
    "paths": ("Paths per user", "{} paths"),
    "iterations": ("Iterations", "{} iterations"),
    "arrivals": ("Arrivals per slot", "{} arriving"),
    "departures": ("Departures per slot", "{} leaving"),
    "csi_error": ("Estimation error variance σₑ²", "σₑ² = {}"),
    "rho": ("Correlation per step ρ", "ρ = {}"),
    "correlation": ("Antenna correlation r", "r = {}"),
    "k_factor_db": ("Rician K-factor (dB)", "K = {} dB"),
    "speed_kmh": ("Speed (km/h)", "{} km/h"),
    "doppler_hz": ("Doppler shift (Hz)", "Doppler {} Hz"),
    "array_size": ("Array length (wavelengths)", "Array of {} λ"),
    "angle_step": ("Turn per step (rad)", "{} rad per step"),
    "forgetting": ("Forgetting factor μᵣ", "μᵣ = {}"),
    "step_size": ("Step size μ", "μ = {}"),
    "regularization": ("Regularisation (× MMSE loading)", "Regularisation {}"),
    "step": ("Symbols since the start", "Symbol {}"),
    **{name: (name.capitalize(), "{}") for name in ("modulation", "type", "model", "precoder")},
    "path": ("Channel file", "{}"),
    "run": ("Run", "{}"),
}
"""For a key or its last part, the title of an axis and the phrase for one of its values."""
_SHORTER = (
    ("bit per channel use", "bit/channel use"),
    (" for Gaussian signals", ""),
    ("Each user's ", ""),
    ("a bit error rate after decoding of", "coded BER"),
    ("a bit error rate of", "BER"),
    ("a symbol error rate of", "SER"),
    ("a block error rate of", "BLER"),
    ("bit/channel use", "bpcu"),
    (", window mean", ""),
    (" for an ", " for "),
    (" for a ", " for "),
    (" rate of ", " rate "),
)
"""The changes by which a metric's title is shortened, in turn, until it fits along its axis."""
_UNITS = {"db": "dB", "hz": "Hz", "ns": "ns", "deg": "°", "seconds": "s"}
_MATHS = re.compile(r"(\$(?=\S)[^$]+(?<=\S)\$(?!\d))")


def plain_text(value: object) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return printable(value, 120).replace("$", r"\$")


def with_maths(text: str) -> str:
    """Text in which `$…$` is mathematics if it reads as such, and any other `$` is itself."""
    parts = _MATHS.split("".join(filter(str.isprintable, text)))
    for index, part in enumerate(parts):
        try:
            if index % 2 and MathTextParser("path").parse(part):
                continue
        except (ValueError, RecursionError):
            pass
        parts[index] = part.replace("$", r"\$")
    return "".join(parts)


def _inches(text: str) -> float:
    font = FontProperties(size=mpl.rcParams["axes.labelsize"])
    return float(TextToPath().get_text_width_height_descent(text, font, False)[0] / 72)


def is_wider(title: str, inches: float) -> bool:
    return "$" not in title and _inches(title) > inches


def fitted(title: str, inches: float) -> str:
    """A title for an axis of this length: shortened, or as a last resort broken into lines."""
    for long, short in _SHORTER:
        if is_wider(title, inches) and long in title:
            title = title.replace(long, short)
            title = title[0].upper() + title[1:]
    if not is_wider(title, inches):
        return title
    words, bracket, unit = title.partition(" (")
    letters = int(len(title) * inches / _inches(title))
    return textwrap.fill(
        words + bracket + unit.replace(" ", "\xa0"), letters, break_long_words=False
    )


def _words(key: str) -> tuple[str, str]:
    if words := _WORDS.get(key) or _WORDS.get(last := key.rsplit(".", 1)[-1]):
        return words
    stem, _, ending = last.rpartition("_")
    unit = _UNITS.get(ending, "") if stem else ""
    name = plain_text((stem if unit else last).replace("_", " ").capitalize())
    return f"{name} ({unit})" if unit else name, f"{name} {{}} {unit}".strip()


def _value(value: Any) -> str:
    if isinstance(value, str) and (parts := re.fullmatch(r"(\d*)(qam|pam|[bq]?psk)", value)):
        return "-".join(filter(None, parts.groups())).upper()
    return plain_text(shown(value))[-40:]


def phrase(key: str, value: Any) -> str:
    """A setting's value in words, such as "8 users". A swept table gives a phrase for each key."""
    if isinstance(value, str) and value.startswith("{"):
        try:
            table = tomllib.loads(f"table = {value}")["table"]
        except tomllib.TOMLDecodeError:
            return _value(value)
        return ", ".join(phrase(*setting) for setting in table.items())
    return _words(key)[1].replace("{}", _value(value))


class Labels:
    """A figure's labels, which follow the user's `names` for schemes, axes and metrics."""

    def __init__(self, names: Mapping[str, str], ebn0_bits: str | None = None) -> None:
        self._names = names
        self._ebn0_bits = ebn0_bits

    def own(self, key: Hashable) -> str | None:
        name = self._names.get(str(key))
        return name and with_maths(name)

    def title(self, axis: Hashable) -> str:
        title = _words(str(axis))[0]
        if axis == "ebn0_db" and self._ebn0_bits:
            title = title.replace(" (dB)", f" per {self._ebn0_bits} bit (dB)")
        return self.own(axis) or title

    def value(self, axis: Hashable, value: Any, alone: bool = False) -> str:
        """The label of one value of an axis. `alone` is for a tick, whose axis has a title."""
        value = value.item() if isinstance(value, np.generic) else value
        if own := self.own(f"{axis}={shown(value)}") or (axis == "scheme" and self.own(value)):
            return own
        if axis == "scheme":
            return plain_text(value)
        if alone and not str(value).startswith("{"):
            return _value(value)
        own = self.own(axis)
        return f"{own} = {_value(value)}" if own else phrase(str(axis), value)
