"""The runs whose folders are stored in `release_2`.

Those folders were written by version 0.2, and must never be written again.
"""

import sys
from contextlib import suppress
from pathlib import Path
from unittest import mock

import jax.numpy as jnp

import jthp
from jthp_kernels import constellations
from jthp_kernels.precoders import Precoder, Transmission, linear, thp
from tests.compatibility.stored import RUNS as FIRST_RUNS
from tests.compatibility.stored import TUNING as FIRST_TUNING

QAM = constellations.get("16qam")
STORED = Path(__file__).parent / "release_2"
CODED = STORED / "coded"


class Rotating(Precoder):
    def receive(self, y):
        return super().receive(y) * 1j


def own_receiver(h, noise_variance):
    made = linear.zf(h)
    return Rotating(-1j * made.feedforward, made.gain)


def symbol_level(h, noise_variance, symbols):
    made = thp.design(h, QAM)
    return Transmission(made.transmit(symbols), made.gain, made.period)


OWN = {
    "matrix": lambda h, noise_variance: jnp.linalg.pinv(h),
    "filters": lambda h, noise_variance: thp.design(h, QAM),
    "receiver": own_receiver,
    "signal": symbol_level,
}
_LINK = {"snr_db": [-10, 12], "symbols": 20, "stop": {"trials": 60}}
RUNS = {
    "estimated": (
        _LINK
        | {
            "per_user": True,
            "channel": {"antennas": 16, "users": 2},
            "schemes": {"rzf": {"type": "rzf"}},
            "sweep": {"channel.csi_error": [0, 0.3]},
        },
        {},
    ),
    "selected": (
        _LINK
        | {
            "distributions": True,
            "channel": {"antennas": 4, "users": 4},
            "schemes": {"all": {"type": "zf"}, "two": {"type": "zf", "select": 2}},
        },
        {},
    ),
    "own-forms": (_LINK | {"channel": {"antennas": 4, "users": 2}}, {"schemes": OWN}),
}
_RZF = {"channel": {"antennas": 4, "users": 2}, "schemes": {"rzf": {"type": "rzf"}}}
OTHER_RUNS = {
    "coded": _LINK
    | _RZF
    | {"snr_db": [0, 4, 8, 12], "symbols": 40, "code": {"rate": 0.5}, "achievable_rate": True},
    **{
        kind: FIRST_RUNS[kind][0]
        for kind in ("churn", "uplink-tracking", "downlink-tracking", "ofdm", "cell")
    },
}
"""Runs beyond those whose sums were corrected. All but one are the first release's scenarios."""
TUNING = FIRST_TUNING | {"tune": FIRST_TUNING["tune"] | {"iterations": 12}}


def _begin_tuning(out):
    """Interrupt it after 7 of its iterations."""
    from jthp.tuner.descent import Descent

    def advance(self, position, iteration, draws, whole=Descent.advance):
        if iteration == 7:
            raise KeyboardInterrupt
        return whole(self, position, iteration, draws)

    with mock.patch.object(Descent, "advance", advance), suppress(KeyboardInterrupt):
        jthp.tune(TUNING, out=out)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name, (scenario, arguments) in RUNS.items():
        jthp.run(scenario, out=folder / name, **arguments)
    for name, scenario in OTHER_RUNS.items():
        jthp.run(scenario, out=folder / name)
    _begin_tuning(folder / "tuning-begun")
    for pattern in ("*.png", "*.pdf", "*.csv", ".lock"):
        for path in folder.rglob(pattern):
            path.unlink()
