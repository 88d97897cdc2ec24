"""The built-in precoders that design anew for each channel."""

from dataclasses import replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks.channels.csi import Csi
from jthp.blocks.precoders.interface import Precoding, Wrapper
from jthp.blocks.precoders.signal import (
    Conditioning,
    Design,
    Ensemble,
    Signal,
    as_one_block,
    filled_up,
    filtered,
    modulo_symbol_power,
)
from jthp.blocks.receiver import Receiver
from jthp.runner.plan import Sample
from jthp_kernels.planar import norm, reciprocal, split
from jthp_kernels.precoders import (
    Precoder,
    allocation,
    block_diagonal,
    coordinated,
    hybrid,
    linear,
    per_antenna,
    squid,
    thp,
    vector_perturbation,
    wmmse,
)
from jthp_kernels.pytree import pytree, static


def _progress(iterations: int, precoder: Precoder) -> dict[str, Sample]:
    converged = jnp.asarray(precoder.info.converged)
    return {"iterations": Sample(jnp.array(iterations)), "converged": Sample(converged)}


@pytree
class MatchedFilter(Precoding):
    normalize: linear.Normalization | Literal["mean-gain"] = static()

    def design(self, csi: Csi) -> Precoder:
        if self.normalize != "mean-gain":
            return linear.matched_filter(csi.h.join(), self.normalize)
        weights = reciprocal(csi.amplitude)
        return linear.from_matrix(csi.h.join(), (csi.h.H * weights * weights / csi.antennas).join())


@pytree
class ZeroForcing(Precoding):
    normalize: linear.Normalization = static()

    @property
    def inverts(self) -> bool:
        return True

    def design(self, csi: Csi) -> Precoder:
        if csi.factors is not None:
            return linear.zf_from_factors(csi.factors, self.normalize)
        return linear.zf(csi.h.join(), self.normalize)


@pytree
class PerAntennaZf(Precoding):
    iterations: int = static()

    def design_for_users(self, csi: Csi) -> Design:
        design = super().design_for_users(csi)
        return design._replace(samples=_progress(self.iterations, design.precoder))

    def design(self, csi: Csi) -> Precoder:
        return per_antenna.design(csi.h.join(), self.iterations)


@pytree
class Squid(Precoding):
    penalty: ArrayLike
    iterations: int = static()

    @property
    def is_symbol_level(self) -> bool:
        return True

    def precode(self, csi: Csi, symbols: Array, memory: Any = None) -> tuple[Signal, Any]:
        csi, combiner = csi.first_antennas()
        filled = filled_up(csi, symbols)
        scale = reciprocal(norm(split(csi.amplitude)))[0] * np.sqrt(len(csi.amplitude))
        settings = csi.noise_variance * scale**2, self.penalty, self.iterations
        x = split(squid.precode((csi.h * scale).join(), filled, *settings))
        ensemble = Ensemble.of_block(x, split(filled), jnp.ones(len(filled)))
        gain = ((csi.h @ x) * ensemble.pilot).real.sum(1)
        receiver = Receiver(gain, combiner)
        return Signal(ensemble, None, symbols.shape[1], receiver, Conditioning(None)), memory


@pytree
class Rzf(Precoding):
    normalize: linear.Normalization = static()
    regularization: ArrayLike | None
    """The multiple of the MMSE loading, or None for none, which is zero forcing."""
    robust: bool = static()

    @property
    def inverts(self) -> bool:
        return self.regularization is None

    def design(self, csi: Csi) -> Precoder:
        if self.regularization is None:
            return ZeroForcing(self.normalize).design(csi)
        loading = csi.loading(self.regularization, self.robust)
        return linear.rzf(csi.h.join(), loading, self.normalize)


@pytree
class Wmmse(Precoding):
    iterations: int = static()
    robust: bool = static()
    weights: ArrayLike
    """The weight of each user's rate: one value, or one per user."""

    def design_for_users(self, csi: Csi) -> Design:
        """Design WMMSE, and give the rest what little power its abandoned streams still had."""
        weights = jnp.asarray(self.weights).at[csi.rows.place[:: csi.rx]].get(mode="clip")
        noise = csi.disturbance(self.robust)
        precoder = wmmse.design(csi.by_user, noise, self.iterations, csi.streams, weights)
        w = split(precoder.feedforward)
        scales = precoder.powered * reciprocal(norm(w * precoder.powered))[0]
        precoder = replace(precoder, feedforward=(w * scales).join(), gain=precoder.gain * scales)
        return Design(precoder, _progress(self.iterations, precoder))


@pytree
class BlockDiagonal(Precoding):
    def design_for_users(self, csi: Csi) -> Design:
        return Design(block_diagonal.design(csi.by_user, csi.streams))


@pytree
class WaterFilled(Wrapper):
    """A linear precoder without interference, with its power shared by water-filling."""

    inner: Precoding

    @property
    def inverts(self) -> bool:
        return self.inner.inverts

    def design_for_users(self, csi: Csi) -> Design:
        precoder = self.inner.design_for_users(csi).precoder
        return Design(allocation.water_filled(precoder, csi.noise_variance))


@pytree
class Thp(Precoding):
    structure: thp.Structure = static()
    power: thp.Power = static()
    order: thp.Order = static(default="natural")
    regularization: ArrayLike | None = None
    robust: bool = static(default=False)
    water_fills: bool = static(default=False)

    def design(self, csi: Csi) -> Precoder:
        settings = (csi.constellation, self.structure, self.power)
        loading = None
        filling = {"water_filling_noise": csi.noise_variance} if self.water_fills else {}
        if self.regularization is not None:
            loading = csi.loading(self.regularization, self.robust)
        elif csi.factors is not None and self.order == "natural":
            return thp.from_factors(csi.factors, *settings, **filling)
        return thp.design(csi.h.join(), *settings, loading=loading, order=self.order, **filling)


@pytree
class VectorPerturbation(Precoding):
    width: int = static()
    order: thp.Order = static()
    regularization: ArrayLike | None
    robust: bool = static()

    @property
    def shareable(self) -> bool:
        return False

    def _signal(self, csi: Csi, symbols: Array) -> Signal:
        csi, combiner = csi.first_antennas()
        multiple = self.regularization
        precoder, v = vector_perturbation.precode(
            csi.h.join(),
            filled_up(csi, symbols),
            csi.constellation,
            self.width,
            loading=None if multiple is None else csi.loading(multiple, self.robust),
            order=self.order,
        )
        design = Design(replace(precoder, combiner=combiner))
        signal = Signal.of_filters(design, symbols, v[:, : symbols.shape[1]])
        power = modulo_symbol_power(split(v).power().mean(1), precoder.gain != 0)
        return replace(signal, ensemble=replace(signal.ensemble, symbol_power=power))

    def precode(self, csi: Csi, symbols: Array, memory: Any = None) -> tuple[Signal, Any]:
        return as_one_block(csi, csi.each(self._signal, symbols)), memory


@pytree
class Hybrid(Wrapper):
    """Fixed beams for each group of users, and the `inner` design within each group."""

    inner: Precoding
    beams: ArrayLike

    def design(self, csi: Csi) -> Precoder:
        def within_group(h: Array) -> Precoder:
            present = None if csi.present is None else norm(split(h), axis=1)[:, 0] > 0
            return self.inner.design(replace(csi.seen_as(split(h)), present=present))

        if csi.places is None:
            return hybrid.design(csi.h.join(), self.beams, within_group)
        by_place = jnp.argsort(csi.places)
        return hybrid.design(csi.h[by_place].join(), self.beams, within_group).unsorted(by_place)


@pytree
class Coordinated(Wrapper):
    """Receive combiners, and the `inner` design for the channel as seen through them."""

    inner: Precoding
    tolerance: ArrayLike
    max_iterations: ArrayLike
    update: coordinated.Update = static()
    decentralized: bool = static()

    def design_for_users(self, csi: Csi) -> Design:
        h = csi.by_user
        tolerance = self.tolerance
        if self.decentralized:  # its residual grows with the columns of `h`, fewer in a span
            tolerance = tolerance * jnp.sqrt(h.shape[-1] / jnp.asarray(csi.antennas))
        combiner, iterations, converged = coordinated.coordinate(
            csi.key,
            h,
            csi.streams,
            self.update,
            decentralized=self.decentralized,
            tolerance=tolerance,
            max_iterations=self.max_iterations,
        )
        precoder = coordinated.design(
            h, combiner, lambda h: self.inner.design(csi.seen_as(split(h)))
        )
        return Design(precoder, {"iterations": Sample(iterations), "converged": Sample(converged)})


@pytree
class SharedDesign(Wrapper):
    """A precoder in which each run of `share` subcarriers takes the design of its middle one."""

    inner: Precoding
    share: int = static()

    def precode(self, csi: Csi, symbols: Array, memory: Any = None) -> tuple[Signal, Any]:
        used = csi.h.shape[0]
        first = np.arange(0, used, self.share)
        middle = (first + np.minimum(first + self.share, used)) // 2
        h, factors = jax.tree.map(lambda part: part[middle], (csi.h, csi.factors))
        designs = replace(csi, h=h, factors=factors).each(self.inner.design_for_users)
        designs = jax.tree.map(lambda part: part[np.arange(used) // self.share], designs)

        def with_own_gain(csi: Csi, design: Design) -> Design:
            precoder = design.precoder
            h = csi.h if precoder.combiner is None else split(precoder.combiner) @ csi.h
            gain = (h * split(precoder.feedforward).T).sum(1).join()
            return design._replace(precoder=replace(precoder, gain=gain))

        return filtered(csi, csi.each(with_own_gain, designs), symbols), memory
