"""`kind = "link"`: a channel draw, a block of symbols, and every scheme at every SNR."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jthp.experiments import link_schemes as schemes
from jthp.experiments import scoring
from jthp.experiments.context import Context
from jthp.experiments.grouping import Inner, inner_precoder
from jthp.experiments.scoring import Block, Score, Signalling
from jthp.experiments.sources import Fading, source
from jthp.runner.plan import SHARED, Metric, Plan, Sample, Samples, Trial, Tunable
from jthp.scenario import link as settings
from jthp_kernels import random
from jthp_kernels.capacity import sum_capacity
from jthp_kernels.pytree import pytree, static

_USER = ("user",)
METRICS = {
    **scoring.METRICS,
    "mse": Metric("Error power per symbol", "positive"),
    "capacity": Metric("Sum capacity", beside="sum_rate"),
    "iterations": Metric("Mean iterations"),
    "converged": Metric("Share of draws converged", "share"),
    "ber_per_user": Metric("Each user's bit error rate", "rate", _USER, plotted=True),
    "ser_per_user": Metric("Each user's symbol error rate", "rate", _USER),
    "rate_per_user": Metric("Each user's rate (bit per channel use)", axes=_USER),
}


@pytree
class LinkTrial(Trial):
    fading: Fading
    signalling: Signalling
    streams: tuple[int, ...] = static()
    per_user: bool = static()
    capacity: bool = static()
    iterates: bool = static()
    """Whether any scheme of the study is coordinated; all then report their iterations."""

    def __call__(self, key: Array, draw: Array | None) -> Samples:
        channel_key, error_key, block_key, design_key = random.streams(key, 4)
        h, known = self.fading.observe(error_key, self.fading.init(channel_key, draw))
        rows, antennas = h.shape
        block = self.signalling.block(block_key, sum(self.streams), rows)
        exact = self.fading.error is None
        spanned = schemes.in_user_span(known, h, exact) if rows <= antennas else None

        def run(scheme: schemes.Scheme, noise: Array) -> dict[str, Sample]:
            reduced = spanned if scheme.in_span else None
            estimate, channel = reduced or (known, h)
            knowledge = schemes.Knowledge(
                estimate.join(), noise, block.constellation, bool(reduced)
            )
            precoder, iterated = scheme.serve(knowledge, self.streams, design_key)
            if self.iterates and not iterated:
                iterated = {"iterations": Sample(jnp.zeros(())), "converged": Sample(jnp.ones(()))}
            score = scoring.transmit(precoder, channel, exact, block, noise)
            samples = score.samples(block) | {"mse": Sample(score.error_power.mean())} | iterated
            return samples | self._per_user(score, block) if self.per_user else samples

        def at_level(noise: Array) -> Samples:
            samples = {label: run(scheme, noise) for label, scheme in self.schemes.items()}
            if self.capacity:
                true = spanned[1] if spanned and exact else h
                blocks = true.reshape(len(self.streams), -1, true.shape[1]).join()
                samples[SHARED] = {"capacity": Sample(sum_capacity(blocks, noise))}
            return samples

        return jax.vmap(at_level)(jnp.asarray(self.noise))

    def _per_user(self, score: Score, block: Block) -> dict[str, Sample]:
        users = np.arange(len(self.streams))
        owns = np.repeat(users, self.streams) == users[:, None]
        symbols = np.array(self.streams, float) * block.sent.shape[1]
        bit_errors, symbol_errors, rate = (jnp.where(owns, part, 0).sum(1) for part in score[:3])
        return {
            "ber_per_user": Sample(bit_errors, symbols * block.constellation.bits),
            "ser_per_user": Sample(symbol_errors, symbols),
            "rate_per_user": Sample(rate),
        }


def plan(point: settings.Link, context: Context) -> Plan:
    channel = source(point, context)
    streams = point.streams_of(channel.size)
    built: dict[str, schemes.Scheme] = {}
    inners: list[Inner] = []
    notes = list(channel.notes)
    for label, scheme in point.schemes.items():
        built[label] = schemes.basic_scheme(scheme)
        if isinstance(scheme, settings.Own):
            built[label] = schemes.Own(context.own_scheme(label))
        elif isinstance(scheme, settings.Grouped):
            inners.append(inner_precoder(point, label, scheme, channel, context))
            built[label] = schemes.Hybrid(inners[-1].matrix, built[label])
        if isinstance(scheme, settings.Coordinated):
            built[label] = schemes.Coordinated(
                built[label], scheme.update, scheme.tolerance, scheme.max_iterations
            )
        elif min(streams) < channel.size.rx:
            notes.append(
                f"{label} is not coordinated: each user listens on its first antennas only."
            )
    trial = LinkTrial(
        schemes=built,
        noise=channel.noise(point, sum(streams)),
        fading=channel.fading,
        signalling=scoring.signalling(point, point.symbols),
        streams=streams,
        per_user=point.per_user,
        capacity=point.capacity,
        iterates=any(isinstance(scheme, schemes.Coordinated) for scheme in built.values()),
    )
    return Plan(
        METRICS,
        trial,
        point.seed,
        channel.draws,
        coords={"user": np.arange(len(streams))},
        tunables={
            (label, "regularization"): Tunable(np.array(scheme.regularization), lambda: 1.0)
            for label, scheme in point.schemes.items()
            if hasattr(scheme, "regularization")
        },
        notes=(*notes, *(note for inner in inners for note in inner.notes)),
        warnings=(*channel.warnings, *(text for inner in inners for text in inner.warnings)),
    )
