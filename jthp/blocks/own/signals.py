"""The caller's own precoder as a block. Its signal is sent, and nothing that it declares counts."""

from dataclasses import replace
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jthp.blocks.channels.csi import Csi
from jthp.blocks.own.caller import Caller
from jthp.blocks.own.conditioning import Solver, conditioning
from jthp.blocks.own.receivers import users_cooperate
from jthp.blocks.own.results import Result
from jthp.blocks.precoders.interface import Precoding
from jthp.blocks.precoders.signal import (
    Conditioning,
    Design,
    Ensemble,
    Signal,
    as_one_block,
    filled_up,
    modulo_symbol_power,
)
from jthp.blocks.receiver import Receiver
from jthp.runner.plan import Sample
from jthp_kernels import random
from jthp_kernels.constellations import Constellation
from jthp_kernels.lq.gram_schmidt import gram_schmidt
from jthp_kernels.planar import Planar, gram, norm, reciprocal, split
from jthp_kernels.precoders import Precoder, fold_power, linear
from jthp_kernels.pytree import pytree, select, static

_ORTHOGONAL = 1e-3
"""Columns that overlap by less than this count as orthogonal."""
_ON_GRID = 0.75
"""A stream aims at its symbols if it misses them by less than this share of what noise would."""


def _zero_unless(usable: Array, made: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.where(usable, leaf, jnp.zeros_like(leaf)), made)


def _is_finite(made: Any) -> Array:
    return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(made)]).all()


def _as_encoded(made: Precoder, constellation: Constellation) -> Precoder:
    """The precoder with only the feedback that its encoder uses, and the covariance of its `v`."""
    if made.feedback is None:
        return replace(made, order=None).with_info(covariance=None)
    place = jnp.argsort(jnp.arange(len(made.gain)) if made.order is None else made.order)
    order = jnp.argsort(place)
    feedback = split(made.feedback)[order][:, order].map(lambda part: jnp.tril(part, -1))
    overlap = gram(split(made.feedforward)[:, order].H)
    powers = jnp.diagonal(overlap.real)
    crossing = jnp.tril(overlap.power() > _ORTHOGONAL**2 * powers * powers[:, None], -1)
    covariance = select(  # as `thp.design` estimates it, so that both score alike
        crossing.any(),
        fold_power.stream_covariance(feedback, overlap, constellation),
        split(jnp.diag(fold_power.stream_power(feedback, constellation))),
    )
    made = replace(made, feedback=feedback[place][:, place].join(), order=order)
    return made.with_info(covariance=covariance[place][:, place].join())


def shown(csi: Csi, symbols: Array) -> tuple[Array, Array]:
    """The symbols as symbol-level code gets them, and how far they were rotated for that."""
    filled = filled_up(csi, symbols)
    shift = jnp.int32(0)
    if symbols.shape != filled.shape:  # so that the code cannot tell which symbols are scored
        shift = (random.uniform(random.fold_in(csi.key, 1)) * filled.shape[1]).astype(int)
    return jnp.roll(filled, shift, axis=1), shift


@pytree
class _Own(Precoding):
    caller: Caller
    combines: bool = static()
    """Whether it gives combiners, and so gets all of each user's antennas."""
    solver: Solver
    keeps_scale: bool = static()
    keeps_state: bool = static()
    metrics: tuple[str, ...] = static()

    @property
    def sets_power(self) -> bool:
        return self.keeps_scale

    @property
    def own_metrics(self) -> tuple[str, ...]:
        return self.metrics

    def with_setting(self, name: str, value: Any) -> Self:
        code = self.caller.code.with_number(name, value)
        return replace(self, caller=replace(self.caller, code=code))

    def _seen(self, csi: Csi) -> tuple[Csi, Array | None]:
        return (csi, None) if self.combines else csi.first_antennas()

    def first_memory(self, csi: Csi) -> Any:
        if not self.keeps_state:
            return None
        return csi.each(lambda csi: self.caller.first_state(self._seen(csi)[0]))

    def _samples(
        self, result: Result, receiver: Receiver, csi: Csi, w: Planar
    ) -> dict[str, Sample]:
        """The code's own metrics count in the draws in which its result is finite."""
        finite = _is_finite(result.made)
        samples = {k: Sample(jnp.where(finite, v, 0), finite) for k, v in result.metrics.items()}
        if self.combines:
            samples["cooperating"] = Sample(users_cooperate(receiver, csi, w))
        return samples


@pytree
class OwnFilters(_Own):
    """Code that gives a matrix or a `Precoder`."""

    normalize: linear.Normalization | Literal["none"] = static()
    by_kernels: bool = static()
    """Whether its arithmetic is that of jthp's kernels, which know their condition number."""

    @property
    def shareable(self) -> bool:
        return not self.keeps_state

    def design_for_users(self, csi: Csi) -> Design:
        return self.next_design(csi, None)[0]

    def next_design(self, csi: Csi, memory: Any) -> tuple[Design, Any]:
        csi, first_antennas = self._seen(csi)
        result, own_receive = self.caller(csi, None, memory)
        made = result.made
        served = finite = _is_finite(made)
        if isinstance(made, Precoder):
            served &= jnp.all(jnp.asarray(made.served, bool))
            precoder = _as_encoded(_zero_unless(served, made), csi.constellation)
        elif self.normalize == "none":
            matrix = _zero_unless(served, made)
            precoder = Precoder(matrix, (csi.h * split(matrix).T).sum(1).join())
        else:
            precoder = linear.from_matrix(csi.h.join(), made, self.normalize)
        w = split(precoder.feedforward)
        receiver = Receiver(precoder.gain, precoder.combiner, own=own_receive)
        if self.by_kernels:
            found_dependent = finite & jnp.any(made.gain == 0)
            known = Conditioning(precoder.info.condition, explains_outage=found_dependent)
        else:
            known = conditioning(self.solver, receiver.combine(csi.h), w, csi.noise_variance)
        precoder = replace(
            precoder,
            served=served,
            powered=(abs(w.real) + abs(w.imag)).sum(0) > 0,
            combiner=precoder.combiner if self.combines else first_antennas,
        )
        samples = self._samples(result, receiver, csi, w)
        return Design(precoder, samples, known, own_receive), result.state


def _aimed_at(estimates: Planar, symbols: Planar, receiver: Receiver) -> tuple[Planar, Array]:
    """The points at which noiseless `estimates` aim, and the signal power that each stream has.

    Behind a modulo operation, those are the nearest repetitions of the symbols. Any value is near
    one of them, so a stream that is hardly nearer than noise would be has no signal.
    """
    if (period := receiver.period) is None:
        return symbols, symbols.power().mean(1)
    estimates = lax.stop_gradient(estimates)
    points = symbols + ((estimates - symbols) / period).map(jnp.round) * period
    on_grid = (estimates - points).power().mean(1) < _ON_GRID * period**2 / 6
    streams, length = points.shape
    innovations = jnp.diagonal(gram_schmidt(points)[0].real) ** 2 / (length - np.arange(streams))
    # An even share suits any order of encoding. The shares in this order keep to the capacity.
    used = receiver.gain != 0
    even = jnp.full(streams, modulo_symbol_power(innovations, used))
    in_order = innovations * modulo_symbol_power(reciprocal(innovations), used)
    return points, on_grid * jnp.stack([even, in_order])


@pytree
class OwnSymbolLevel(_Own):
    """Code that gives the antennas' signal. That of a `Precoder` subclass keeps its scale."""

    @property
    def shareable(self) -> bool:
        return False

    @property
    def is_symbol_level(self) -> bool:
        return True

    def _signal(self, csi: Csi, symbols: Array, memory: Any) -> tuple[Signal, Any]:
        streams, length = symbols.shape
        csi, first_antennas = self._seen(csi)
        rotated, shift = shown(csi, symbols)
        symbols = jnp.roll(rotated, -shift, axis=1)
        result, own_receive = self.caller(csi, rotated, memory)
        served = _is_finite(result.made)
        made = _zero_unless(served, result.made)
        x = split(jnp.roll(jnp.asarray(made.x, complex), -shift, axis=1))

        s = split(symbols)
        receiver = Receiver(jnp.ones(streams), made.combiner, made.period, own_receive)
        h = receiver.combine(csi.h)
        seen = h @ x
        fitted = ((seen * s.conj()).sum(1) / s.power().sum(1)).join()
        gain = jnp.broadcast_to(fitted if made.gain is None else made.gain, streams)
        receiver = replace(receiver, gain=gain)
        points, symbol_power = _aimed_at(Receiver(gain).linear(seen), s, receiver)
        signal = Signal(
            Ensemble.of_block(x, points, symbol_power),
            None,
            length,
            receiver if self.combines else replace(receiver, combiner=first_antennas),
            conditioning(self.solver, h, x @ points.H, csi.noise_variance),
            served,
            powered=gain != 0,
            samples=self._samples(result, receiver, csi, x),
        )
        if self.keeps_scale:
            return signal, result.state
        level = reciprocal(norm(x)[0, 0]) * np.sqrt(x.shape[1])
        return replace(signal.scaled(level), scale=level), result.state

    def precode(self, csi: Csi, symbols: Array, memory: Any = None) -> tuple[Signal, Any]:
        signal, memory = csi.each(self._signal, symbols, memory)
        return as_one_block(csi, signal), memory
