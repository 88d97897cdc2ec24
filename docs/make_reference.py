"""Write the scenario reference, the table of combinations and that of limits from the code.

python -m docs.make_reference
"""

import inspect
import re
from pathlib import Path
from typing import Literal, get_args, get_origin

from docs import combinations
from jthp import limits
from jthp.scenario import channels, keys, network, precoders, trackers
from jthp.scenario.cell import Carried
from jthp.scenario.churn import Updating
from jthp.scenario.downlink import Code
from jthp.scenario.fields import variants
from jthp.scenario.loading import Kind
from jthp.scenario.ofdm import Shared
from jthp.scenario.plot import Plot
from jthp.scenario.study import RandomTrials, Simulation, Stop, Tune
from jthp.scenario.traffic import Traffic
from jthp.scenario.transmitter import Transmitter

DOCS = Path(__file__).parent
TABLES = {
    "stop",
    "sweep",
    "tune",
    "plot",
    "traffic",
    "code",
}
LIMITS = {
    "ANTENNAS": "Antennas",
    "CORRELATED_ANTENNAS": "Antennas with a covariance, or in `ofdm`",
    "USERS": "Users",
    "RX_ANTENNAS": "Antennas per user",
    "SITES": "Sites of a network",
    "SITE_ANTENNAS": "Antennas per site",
    "NETWORK_USERS": "Users or pilots of a network",
    "NETWORK_VALUES": "Users × sites × (antennas per site)²",
    "CENTRAL_VALUES": "(Users + sites) × users², for `p-rzf` and `p-mmse`",
    "FADINGS": "Fadings per placement",
    "SYMBOLS": "Symbols per stream and draw",
    "SYMBOLS_PER_TRIAL": "Streams × symbols",
    "STEPS": "Tracking steps",
    "SLOTS": "Slots or frames",
    "FFT_SIZE": "FFT size",
    "BLOCKS": "OFDM blocks",
    "ORDER": "Order of a recursion",
    "CANDIDATES": "Candidates of the exhaustive detector",
    "SCHEMES": "Schemes",
    "SNR_POINTS": "SNR points",
    "DECIBELS": "SNR, in ±dB",
    "SWEEP_POINTS": "Sweep points",
    "TRIALS": "Trials",
    "TRIAL_VALUES": "Values in one trial's largest array",
    "RESULT_VALUES": "Values in the results",
    "SCENARIO_BYTES": "Bytes of a scenario file",
    "TEXT_BYTES": "Bytes of a text channel file",
    "LOADED_VALUES": "Values in an array that is read whole",
    "FILE_VALUES": "Selected values in an array that is read in pieces",
    "POOL_USERS": "Users to `pick` from, over all draws",
    "FILE_ENTRIES": "Variables, fields and cells of a file",
}


def table(settings, without=()):
    rows = []
    for name, field in settings.model_fields.items():
        if name in TABLES or name in without or not field.description:
            continue
        meaning = field.description
        if get_origin(field.annotation) is Literal:
            meaning += (
                " One of " + ", ".join(f"`{word}`" for word in get_args(field.annotation)) + "."
            )
        default = field.default[0] if isinstance(field.default, tuple) else field.default
        shown = (
            "required"
            if field.is_required()
            else ""
            if default in (None, {})
            else f"`{keys.as_text(default)}`"
        )
        rows.append(f"| `{name}` | {shown} | {meaning} |")
    return "\n".join(["| Key | Default | Meaning |", "|---|---|---|", *rows, ""]) if rows else ""


def members(union, tag):
    """Each table class of a union, with the words that select it."""
    words = {}
    for word, settings in variants(union, tag).items():
        words.setdefault(settings, []).append(f'`{tag} = "{word}"`')
    return {settings: ", ".join(listed) for settings, listed in words.items()}


def about(settings):
    return " ".join(inspect.cleandoc(settings.__doc__).split())


def kind_section(name, kind):
    bases = (base for base in (Simulation, RandomTrials) if issubclass(kind, base))
    shared = next((base.model_fields for base in bases), ["description"])
    yield from (f"### `{name}`\n", f"{about(kind)}\n", table(kind, shared))
    if more := {"churn": Updating, "ofdm": Shared, "cell": Carried}.get(name):
        yield from (f"{more.__doc__[:-1]}:\n", table(more))
    if kind is network.Network:
        yield from ("Its schemes all take:\n", table(network.Precoder))
        yield from type_sections(network.AnyPrecoder, network.Precoder.model_fields)
        yield from (
            "A scheme's `power` may be one of these tables:\n",
            *type_sections(network.AnyPowerRule),
        )
    elif not issubclass(kind, Simulation):
        yield from ("**`[channel]`**\n", table(kind.model_fields["channel"].annotation))
        yield from type_sections(get_args(get_args(kind.model_fields["schemes"].annotation)[1])[0])


def type_sections(union, without=()):
    for settings, words in members(union, "type").items():
        yield from (f"**{words}.** {about(settings)}\n", table(settings, without))


def channel_sections():
    yield "## `[channel]`\n"
    yield "Without `model` it is `rayleigh`, or in `ofdm` `multipath`. All models take:\n"
    yield table(channels.Channel)
    yield from ("Where the channel moves, all also take:\n", table(channels.Moving))
    yield "All but `cdl`, whose rays have their own Doppler shifts, then take:\n"
    yield table(channels.MovingGaussian, channels.Moving.model_fields)
    common = {*channels.Channel.model_fields, *channels.MovingGaussian.model_fields}
    moving = variants(channels.AnyMovingChannel, "model")
    for word, settings in variants(channels.AnyChannel, "model").items():
        yield from (f'**`model = "{word}"`.** {about(settings)}\n', table(settings, common))
        if word in moving and (rows := table(moving[word], {*common, *settings.model_fields})):
            yield from ("Where it moves, it also takes:\n", rows)


def reference():
    parts = ["## Every simulation\n", table(RandomTrials), "All but `network` also take:\n"]
    parts += [table(Simulation, RandomTrials.model_fields), "## Kinds\n"]
    for name, kind in variants(Kind, "kind").items():
        parts += kind_section(name, kind)
    parts += [*channel_sections(), "## Precoders\n", "All take:\n", table(precoders.Precoder)]
    parts += type_sections(precoders.AnyPrecoder, precoders.Precoder.model_fields)
    parts += ["## Trackers\n", *type_sections(trackers.AnyTracker)]
    own = {"transmitter": Transmitter, "code": Code, "traffic": Traffic}
    own |= {"stop": Stop, "tune": Tune, "plot": Plot}
    for name, settings in own.items():
        parts += [f"## `[{name}]`\n", f"{about(settings)}\n", table(settings)]
    return "\n".join(filter(None, parts))


def pages():
    """Each page's text as it should be."""
    rows = (f"| {what} | {getattr(limits, name):,} |\n" for name, what in LIMITS.items())
    generated = {
        "scenarios.md": reference(),
        "combinations.md": combinations.tables(),
        "limits.md": "| What | At most |\n|---|--:|\n" + "".join(rows),
    }
    for name, text in generated.items():
        head, tail = re.split(
            r"(?<=-->\n).*(?=<!-- end)", (DOCS / name).read_text("utf-8"), maxsplit=1, flags=re.S
        )
        yield DOCS / name, head + text + tail


if __name__ == "__main__":
    for path, text in pages():
        path.write_text(text, "utf-8")
