"""The metrics of every kind whose users receive a precoded block."""

from collections.abc import Mapping
from dataclasses import replace

from jthp.blocks.scoring import distributions
from jthp.runner.plan import Metric

BER = Metric("Bit error rate", "rate", tabled=True, plotted=True, ceiling=0.5)
SER = Metric("Symbol error rate", "rate")
ACHIEVABLE_RATE = Metric(
    "Achievable rate (bit per channel use)",
    tabled=True,
    plotted=True,
    replaces="sum_rate",
    errors="ber",
)
TRANSMISSION = {
    "tx_power": Metric("Transmit power (budget 1)", steady=True),
    "excess_power": Metric("Mean power above the budget", default=0, steady=True),
    "antenna_power": Metric("Strongest antenna's power (share 1)", steady=True),
    "papr_db": Metric("Peak-to-average power ratio (dB)", steady=True),
    "outage": Metric("Share of draws in outage", "share"),
    "active_streams": Metric("Streams that get power", tabled=True, steady=True),
    "unserved": Metric("Share of streams without power", "share"),
    "iterations": Metric("Mean iterations", default=0, steady=True),
    "converged": Metric("Share of draws converged", "share", default=1),
}
DOWNLINK = {
    "ber": BER,
    "ser": SER,
    "achievable_rate": ACHIEVABLE_RATE,
    "sum_rate": Metric(
        "Sum rate for Gaussian signals (bit per channel use)", tabled=True, plotted=True
    ),
    **TRANSMISSION,
    **distributions.METRICS,
    "cooperating": Metric("Share of draws with pooled antennas", "share", default=0),
}


def beside_modulo(metrics: Mapping[str, Metric]) -> dict[str, Metric]:
    """The metrics for a study with a modulo receiver, whose loss the sum rate leaves out."""
    words = "for Gaussian signals"
    return {
        name: replace(metric, title=metric.title.replace(words, f"{words}, without modulo loss"))
        for name, metric in metrics.items()
    }
