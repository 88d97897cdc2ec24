"""The metrics of every kind whose users receive a precoded block."""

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
    "excess_power": Metric("Mean power above the budget of each draw", default=0, steady=True),
    "antenna_power": Metric("The strongest antenna's power (its share is 1)", steady=True),
    "papr_db": Metric("An antenna's peak over its mean power (dB)", steady=True),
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
        "Sum rate for Gaussian signals, without modulo loss (bit per channel use)",
        tabled=True,
        plotted=True,
    ),
    **TRANSMISSION,
    **distributions.METRICS,
    "cooperating": Metric("Share of draws in which users pool their antennas", "share", default=0),
}
