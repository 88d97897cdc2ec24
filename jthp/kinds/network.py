"""`kind = "network"`: one placement of sites and users, and every scheme over its fading."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jthp.blocks.context import Context, Findings
from jthp.blocks.network.building import build
from jthp.blocks.network.channel import NetworkChannel
from jthp.blocks.network.scheme import Allocation, Bound, Means, Measure
from jthp.blocks.scoring import distributions
from jthp.runner.plan import Metric, Plan, Sample, Samples, Trial
from jthp.scenario.network import Network
from jthp_kernels import random
from jthp_kernels.networks.efficiency import maximum_ratio_sinr
from jthp_kernels.networks.estimation import Statistics
from jthp_kernels.networks.placement import Layout
from jthp_kernels.pytree import pytree, static
from jthp_kernels.scans import long_scan

_RATES = distributions.AXES["rate"]
_DRAWN_TOGETHER = 10
"""Large arrays are drawn for so many fadings at once, which then share each pass over the roots."""
METRICS = {
    "spectral_efficiency_cdf": Metric(
        "Share of users at or below", "share", ("rate",), plotted=True
    ),
    "spectral_efficiency": Metric("Mean spectral efficiency (bit/s/Hz)", tabled=True, plotted=True),
    "spectral_efficiency_p5": Metric(
        "5th-percentile efficiency (bit/s/Hz)",
        tabled=True,
        quantile=("spectral_efficiency_cdf", 0.05),
    ),
    "spectral_efficiency_theory": Metric("Closed form", beside="spectral_efficiency"),
    "spectral_efficiency_per_user": Metric(
        "Each user's spectral efficiency (bit/s/Hz)", axes=("user",), plotted=True
    ),
    "weakest_efficiency": Metric("Weakest tenth's mean (bit/s/Hz)"),
    "site_power": Metric("Strongest site's power (budget 1)", steady=True),
    "outage": Metric("Share of draws in outage", "share"),
}


@pytree
class NetworkTrial(Trial):
    """A trial of a network. Gains are over the noise, so its one noise level is 1."""

    channel: NetworkChannel
    bound: Bound
    site_mw: ArrayLike
    per_user: bool = static()
    theory: tuple[str, ...] = static()
    """The labels that get the closed form of maximum ratio."""

    def _means(
        self, key: Array, known: Statistics, measures: dict[str, Measure], scales: dict[str, Any]
    ) -> dict[str, Means]:
        """The means over the fadings, of the schemes that have an entry in `scales`."""
        fadings = self.bound.fadings
        runs = -(-fadings // _DRAWN_TOGETHER)
        together = 1 if known.roots.are_small else -(-fadings // runs)

        def drawn(number: Array) -> tuple[Array, Any]:
            fading_key, design_key = random.streams(random.fold_in(key, number), 2)
            return design_key, known.draw(fading_key)

        def measured(draw: tuple[Array, Any]) -> dict[str, Means]:
            return {label: measures[label](scales[label], *draw) for label in scales}

        def add(sums: dict[str, Means], each: tuple[Array, Any]) -> tuple[dict[str, Means], None]:
            counts = each[0] < fadings
            return jax.tree.map(lambda a, b: a + counts * b, sums, measured(each[1])), None

        def add_run(sums: dict[str, Means], run: Array) -> tuple[dict[str, Means], None]:
            if together == 1:
                return add(sums, (run, drawn(run)))
            numbers = run * together + jnp.arange(together)
            return lax.scan(add, sums, (numbers, jax.vmap(drawn)(numbers)))[0], None

        shapes = jax.eval_shape(lambda: measured(drawn(jnp.int32(0))))
        zeros = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)
        sums = long_scan(add_run, zeros, -(-fadings // together))[0]
        means: dict[str, Means] = jax.tree.map(lambda total: total / fadings, sums)
        return means

    def _samples(self, known: Statistics, means: Means, given: Allocation) -> dict[str, Sample]:
        assert means.moments is not None
        efficiency, rounding = self.bound(means.moments, known.placement.neighbours)
        rounding = lax.stop_gradient(rounding) + known.rounding_bits
        users = len(efficiency)
        weakest = jnp.argsort(efficiency)[: -(-users // 10)]
        below = efficiency[:, None] <= _RATES.astype(efficiency.dtype)
        samples = {
            "spectral_efficiency": Sample(efficiency.mean(), 1.0, rounding.mean()),
            "spectral_efficiency_cdf": Sample(below.sum(0, efficiency.dtype), float(users)),
            "weakest_efficiency": Sample(efficiency[weakest].mean(), 1.0, rounding[weakest].mean()),
            "site_power": Sample(given.powers.sum(1).max() / self.site_mw),
            "outage": Sample(jnp.maximum(means.failed, given.failed)),
        }
        if self.per_user:
            samples["spectral_efficiency_per_user"] = Sample(efficiency, 1.0, rounding)
        return samples

    def __call__(self, key: Array, draw: Array | None) -> Samples:
        place_key, fading_key, power_key = random.streams(key, 3)
        known = self.channel.statistics(place_key)
        noise = 1 / jnp.asarray(self.channel.pilot_mw)
        schemes = self.schemes
        measures = {
            label: each.measure(known, noise, self.bound) for label, each in schemes.items()
        }
        means_with = partial(self._means, fading_key, known, measures)

        # The powers depend on the directions' mean lengths, so a scheme goes through the same
        # fadings twice. Once is enough if the lengths are known, or if the powers can come later.
        first = means_with({k: None for k, s in schemes.items() if s.needs_lengths})
        allocations = {
            label: scheme.allocate(power_key, known, self.site_mw, first.get(label))
            for label, scheme in schemes.items()
        }
        later = [label for label, each in first.items() if each.moments is not None]
        means = means_with({k: each.scales for k, each in allocations.items() if k not in later})
        means |= {label: first[label].scaled(allocations[label].scales.max(0)) for label in later}

        samples = {
            label: self._samples(known, means[label], allocations[label]) for label in schemes
        }
        for label in samples.keys() & set(self.theory):
            exact = self.bound.of_sinr(maximum_ratio_sinr(known, allocations[label].powers))
            samples[label]["spectral_efficiency_theory"] = Sample(exact.mean())
        at_one_level: Samples = jax.tree.map(lambda value: jnp.asarray(value)[None], samples)
        return at_one_level


def _sketch(layout: Layout, key: Array) -> dict[str, Any]:
    placement = jax.jit(type(layout).place)(layout, random.streams(key, 3)[0])
    return {
        "side": float(np.asarray(layout.side)) if layout.wraps else None,
        **{
            k: np.round(np.asarray(vars(placement)[k], float), 1).tolist()
            for k in ("sites", "users")
        },
        "pilots": placement.pilots.tolist(),
        "clusters": [np.flatnonzero(row).tolist() for row in np.asarray(placement.clusters)],
    }


def plan(point: Network, context: Context) -> Plan:
    found = Findings()
    channel = NetworkChannel.of(point.channel)
    symbols = point.block - point.channel.pilot_count
    trial = NetworkTrial(
        schemes={label: build(label, point, context, found) for label in point.schemes},
        noise=np.ones(1),
        channel=channel,
        bound=Bound(point.chosen_bound, point.fadings, float(point.block), float(symbols)),
        site_mw=point.budget_mw,
        per_user=point.per_user,
        theory=tuple(k for k, s in point.schemes.items() if point.theory and s.type == "mr"),
    )
    return Plan(
        METRICS,
        trial,
        point.seed,
        coords={"rate": _RATES, "user": np.arange(point.channel.size.users)},
        tunables=found.tunables,
        notes=tuple(found.notes),
        probes=found.probes,
        further_probes=found.further_probes,
        own_precoders=found.own_precoders,
        sketch=partial(_sketch, channel.layout) if point.channel.has_geometry else None,
    )
