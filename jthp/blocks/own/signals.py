"""The caller's own precoder as a block. Its signal is sent, and nothing that it declares counts."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jthp.blocks.channels.csi import Csi
from jthp.blocks.own import results
from jthp.blocks.own.code import OwnCode
from jthp.blocks.own.conditioning import Solver, conditioning
from jthp.blocks.own.receivers import OwnReceive, users_cooperate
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


@pytree
class _Own(Precoding):
    code: OwnCode
    takes_symbols: bool = static()
    combines: bool = static()
    """Whether it gives combiners, and so gets all of each user's antennas."""
    solver: Solver
    keeps_scale: bool = static()

    @property
    def sets_power(self) -> bool:
        return self.keeps_scale

    def with_setting(self, name: str, value: Any) -> Self:
        return replace(self, code=self.code.with_number(name, value))

    def _call(self, csi: Csi, symbols: Array | None) -> tuple[Any, OwnReceive | None]:
        """What the code returns, and its own `receive` if it has one."""
        inputs = csi.h.join(), jnp.asarray(csi.noise_variance, float)
        use = partial(results.by_columns, self.takes_symbols, csi.constellation)
        result = results.from_columns(*self.code.call(use, *inputs, symbols))
        if result.linear_part is None:
            return result.made, None
        both = None
        if symbols is not None and self.takes_symbols:
            others = csi.constellation.draw(random.fold_in(csi.key, 2), symbols.shape)
            both = jnp.stack([symbols, csi.constellation.modulate(others)], axis=1)
        receive = OwnReceive(self.code, *inputs, both)
        return replace(result.made, combiner=result.linear_part), receive

    def _samples(self, receiver: Receiver, csi: Csi, w: Planar) -> dict[str, Sample]:
        return {"cooperating": Sample(users_cooperate(receiver, csi, w))} if self.combines else {}


@pytree
class OwnFilters(_Own):
    """Code that gives a matrix or a `Precoder`."""

    normalize: linear.Normalization = static()
    by_kernels: bool = static()
    """Whether its arithmetic is that of jthp's kernels, which know their condition number."""

    def design_for_users(self, csi: Csi) -> Design:
        csi, first_antennas = (csi, None) if self.combines else csi.first_antennas()
        made, own_receive = self._call(csi, None)
        served = finite = _is_finite(made)
        if isinstance(made, Precoder):
            served &= jnp.all(jnp.asarray(made.served, bool))
            precoder = _as_encoded(_zero_unless(served, made), csi.constellation)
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
        return Design(precoder, self._samples(receiver, csi, w), known, own_receive)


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

    def _signal(self, csi: Csi, symbols: Array) -> Signal:
        streams, length = symbols.shape
        csi, first_antennas = (csi, None) if self.combines else csi.first_antennas()
        symbols = filled_up(csi, symbols)
        shift = jnp.int32(0)
        if length < symbols.shape[1]:  # so that the code cannot tell which symbols are scored
            shift = (random.uniform(random.fold_in(csi.key, 1)) * symbols.shape[1]).astype(int)
        made, own_receive = self._call(csi, jnp.roll(symbols, shift, axis=1))
        served = _is_finite(made)
        made = _zero_unless(served, made)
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
            samples=self._samples(receiver, csi, x),
        )
        if not self.takes_symbols:
            return signal
        level = reciprocal(norm(x)[0, 0]) * np.sqrt(x.shape[1])
        return replace(signal.scaled(level), scale=level)

    def precode(self, csi: Csi, symbols: Array, memory: Any = None) -> tuple[Signal, Any]:
        return as_one_block(csi, csi.each(self._signal, symbols)), memory
