"""The channel in a basis of the users' span. With the estimate `l q`, that basis is `q`."""

from dataclasses import replace
from functools import cache, partial

import jax.numpy as jnp
from jax import Array

from jthp.blocks.channels.csi import Csi, Snapshot
from jthp.blocks.precoders.signal import Signal
from jthp_kernels import lq
from jthp_kernels.lq.gram_schmidt import dependence_floor
from jthp_kernels.lq.projection import project
from jthp_kernels.planar import Planar, norm, split


def as_factor(csi: Csi, l: Planar, condition: Array, inverse: Planar | None = None) -> Csi:
    """The CSI in the orthonormal basis in which the estimate is its own factor `l`."""
    count = l.shape[0] if csi.present is None else csi.present.sum() * csi.rx
    factors = lq.Factors.of(l, split(jnp.eye(l.shape[0])), count, condition, inverse)
    return replace(csi, h=l, factors=replace(factors, in_own_basis=True))


def _projected(snapshot: Snapshot) -> Snapshot:
    def on_subcarrier(csi: Csi, h: Planar) -> tuple[Planar, Planar, lq.Factors | None]:
        l, seen, *known = project(csi.h, None if snapshot.exact else h)
        return l, l if snapshot.exact else seen, as_factor(csi, l, *known).factors

    l, h, factors = snapshot.csi.each(on_subcarrier, snapshot.h)
    return Snapshot(replace(snapshot.csi, h=l, factors=factors), h, snapshot.exact)


def _from_factors(snapshot: Snapshot, factors: lq.Factors) -> Snapshot:
    l, q = factors.parts
    csi = as_factor(snapshot.csi, l, factors.condition, factors.known_inverse)
    return Snapshot(csi, l if snapshot.exact else snapshot.h @ q.H, snapshot.exact)


def offered(snapshot: Snapshot, factors: lq.Factors | None = None) -> Snapshot:
    """The snapshot with its span on offer: from the `factors` that are kept, or else by projection.

    It is computed once, and only if a scheme takes it.
    """
    rows, antennas = snapshot.h.shape[-2:]
    if rows > antennas:
        return snapshot
    make = _projected if factors is None else partial(_from_factors, factors=factors)
    return snapshot._replace(in_span=cache(partial(make, snapshot)))


def smallest(snapshot: Snapshot) -> Planar:
    """The true channel in as few dimensions as keep all of it."""
    return (snapshot.in_span() if snapshot.in_span and snapshot.exact else snapshot).h


def with_lost_part(signal: Signal, csi: Csi) -> Signal:
    """The signal with a higher condition number if the span has dropped part of a user.

    The factorisation drops what is left of a nearly dependent user. A regularised design would
    have amplified that remainder by the square of its condition number.
    """
    if csi.factors is None or (number := signal.conditioning.number) is None:
        return signal
    lost = jnp.any((csi.factors.diagonal == 0) & (norm(csi.h, axis=-1)[..., 0] > 0), axis=-1)
    dtype = csi.h.real.dtype
    share = jnp.minimum(dependence_floor(dtype) * number**2, 1) ** 2
    number += lost * share / jnp.finfo(dtype).eps
    return replace(signal, conditioning=replace(signal.conditioning, number=number))
