"""The programs that are compiled: every kind, and the tuner's step."""

from typing import NamedTuple

from bench import scenarios


class Job(NamedTuple):
    title: str
    scenario: dict | str
    batch: int = 4096


_RLS = {"type": "rls", "forgetting": 0.92}
_UPLINK = scenarios.uplink(256, _RLS)
_MOVING = {"antennas": 64, "users": 16, "rho": 0.9999}
_TUNE = {"objective": "mse", "parameters": "schemes.timed.forgetting", "batch": 256}
_CHURN = {"slots": 10, "symbols": 100, "channel": {"antennas": 64, "users": 32, "rho": 0.99}}
_CELL = {"kind": "cell", "snr_db": 12, "steps": 64, "frames": 2, "channel": _MOVING}
_CELL["schemes"] = {"timed": _RLS | {"factors": "recomputed"}}

JOBS = {
    "link": Job("cTHP link, 64 × 16", scenarios.link(64, 16, {"type": "cthp"})),
    "mmse-thp": Job("MMSE-THP link", scenarios.link(64, 16, scenarios.MMSE_THP)),
    "coded": Job("Coded ZF link, 1,024 bits, 3 SNRs", scenarios.coded_link(), 256),
    "uplink": Job("Uplink RLS, 256 × 16, 128 steps", _UPLINK),
    "downlink": Job("Downlink RLS, the same size", _UPLINK | {"kind": "downlink-tracking"}),
    "churn": Job("`churn`, updated, 64 × 32, 10 slots", scenarios.churn("updated") | _CHURN),
    "ofdm": Job("`ofdm`, 100 × 10, order 5", scenarios.WIDEBAND, 256),
    "cell": Job("`cell`, 64 × 16, 2 frames of 64 steps", _CELL),
    "network": Job("`cell-free`, 100 fadings", "cell-free", 64),
    "tuner": Job("The tuner's step on the uplink", _UPLINK | {"tune": _TUNE}, _TUNE["batch"]),
}
