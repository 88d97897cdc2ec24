"""The runs whose folders are stored in `release_2`.

Those folders were written by version 0.2, and must never be written again.
"""

import sys
from pathlib import Path

import jax.numpy as jnp

import jthp
from jthp_kernels import constellations
from jthp_kernels.precoders import Precoder, Transmission, linear, thp

QAM = constellations.get("16qam")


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

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name, (scenario, arguments) in RUNS.items():
        jthp.run(scenario, out=folder / name, **arguments)
    for pattern in ("*.png", "*.pdf", "*.csv", ".lock"):
        for path in folder.rglob(pattern):
            path.unlink()
