"""Which precoder, tracker and channel each kind takes, found by building a small study of each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jthp
from jthp import api, kinds
from jthp.scenario import channels, precoders, trackers
from jthp.scenario.fields import variants

TRAFFIC = {"arrivals": 1, "departures": 1}
KINDS = {
    "link": {"symbols": 4},
    "ofdm": {"blocks": 2},
    "churn": {"slots": 2, "symbols": 4, "traffic": TRAFFIC},
    "cell": {"frames": 2, "steps": 3, "symbols": 4, "traffic": TRAFFIC},
    "downlink-tracking": {"steps": 4},
    "uplink-tracking": {"steps": 4},
}
COMPARE_PRECODERS = ("link", "ofdm", "churn")
REQUIRED = {
    "rls": {"forgetting": 0.9},
    "lms": {"step_size": 0.02},
    "one-ring": {"groups": 2, "angles_deg": [-30, 30], "spread_deg": 25},
}
SYMBOL_LEVEL = "custom, symbol-level"
PARTS = {
    "precoder": [*variants(precoders.AnyPrecoder, "type"), SYMBOL_LEVEL],
    "tracker": list(variants(trackers.AnyTracker, "type")),
    "channel": list(variants(channels.AnyChannel, "model")),
}
USUAL = {"precoder": "rzf", "tracker": "lms", "channel": "one-ring"}


class OwnTracker:
    def init(self, prior):
        return prior.estimate

    def step(self, h, y, s):
        return h + 0.02 * jnp.outer(s.conj(), y - s @ h)


OWN_PRECODERS = {
    "custom": lambda h, noise_variance: h.conj().T,
    SYMBOL_LEVEL: lambda h, noise_variance, symbols: h.conj().T @ symbols,
}


class Study(NamedTuple):
    kind: str
    precoder: str
    tracker: str
    channel: str

    def arguments(self):
        """The scenario, and what else `jthp.run` needs for it."""
        table = {"kind": self.kind, "snr_db": 25, "modulation": "qpsk", **KINDS[self.kind]}
        table["stop"] = {"trials": 24}
        table["channel"] = {} if self.kind in ("link", "ofdm") else {"rho": 0.9999}
        own = {"channel": None, "schemes": {}, "precoder": None}
        if self.channel == "file":
            shape = 24, 4 + 2 * ("traffic" in table), 16, 2
            own["channel"] = np.random.default_rng(0).normal(size=shape) @ [1, 1j]
        elif self.channel == "custom":
            own["channel"] = lambda key: jax.random.normal(key, (4, 16), complex)
        elif self.channel == "network":
            gains = np.full((4, 2), -94)
            table["channel"] |= {"model": "network", "site_gains_db": gains, "antennas_per_site": 8}
        else:
            table["channel"] |= {"model": self.channel, "antennas": 16, "users": 4}
            table["channel"] |= REQUIRED.get(self.channel, {})
        if self.kind == "ofdm" and self.channel != "file":
            table |= {"fft_size": 32, "subcarriers": 4}
        elif self.kind == "ofdm":
            table["blocks"] = 1

        code = OWN_PRECODERS.get(self.precoder)
        precoder = {"type": "custom" if code else self.precoder}
        if self.kind in COMPARE_PRECODERS:
            table["schemes"], own["schemes"] = {"it": precoder}, {"it": code} if code else {}
            return table, own
        if self.kind != "uplink-tracking":
            table["precoder"], own["precoder"] = precoder, code
        table["schemes"] = {"it": {"type": self.tracker, **REQUIRED.get(self.tracker, {})}}
        own["schemes"] = {"it": OwnTracker()} if self.tracker == "custom" else {}
        return table, own

    def refusal(self):
        """The reason why jthp does not run it, if it does not."""
        table, own = self.arguments()
        try:
            kinds.plans(api._context(table, **own, estimate=None, progress=False))
        except jthp.InputError as error:
            return str(error)
        return None


def has_part(kind, part):
    if part == "tracker":
        return kind not in COMPARE_PRECODERS
    return part == "channel" or kind != "uplink-tracking"


def study(kind, part, name):
    return Study(kind, **USUAL | {part: name})


def tables():
    lines = []
    for part, names in PARTS.items():
        columns = [kind for kind in KINDS if has_part(kind, part)]
        lines += [f"| {part.title()} | {' | '.join(f'`{kind}`' for kind in columns)} |"]
        lines += ["|---" * (len(columns) + 1) + "|"]
        for name in names:
            cells = ("no" if study(kind, part, name).refusal() else "yes" for kind in columns)
            word, *more = name.split(", ")
            lines += [f"| {', '.join([f'`{word}`', *more])} | {' | '.join(cells)} |"]
        lines += [""]
    return "\n".join(lines)
