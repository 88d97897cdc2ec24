"""Gives an own precoder one draw, in the units and with the arguments that it expects."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks.channels.csi import Csi, Hardware
from jthp.blocks.own import results
from jthp.blocks.own.code import OwnCode
from jthp.blocks.own.draw_context import Covariances, DrawContext, Seed
from jthp.blocks.own.receivers import OwnReceive
from jthp.blocks.precoders.signal import SHORTEST_BLOCK
from jthp_kernels import random
from jthp_kernels.constellations import Constellation
from jthp_kernels.pytree import pytree, static


@pytree
class Caller:
    code: OwnCode
    takes_symbols: bool = static()
    takes_context: bool = static()
    unit: ArrayLike | None = None
    """The factor that was divided out of a channel which the code should see as it was given."""
    covariances: Covariances | None = None
    """Those of the user in each place, if the code reads them."""

    def calling(self, constellation: Constellation) -> results.Calling:
        return results.Calling(constellation, self.takes_symbols)

    def _context(self, csi: Csi, unit: ArrayLike, state: Any) -> DrawContext:
        gains = (csi.amplitude * unit) ** 2
        covariances = self.covariances and self.covariances._replace(
            groups=jnp.asarray(self.covariances.groups)[csi.rows.place]
        )
        time = jnp.asarray(csi.time, jnp.int32)
        hardware = (csi.hardware or Hardware())._asdict()
        return DrawContext(
            gains,
            gains * csi.rows.error,
            time,
            csi.constellation,
            state,
            Seed(random.fold_in(csi.key, 3)),
            covariances,
            starts=None if state is None else (time == 0) | csi.users_changed,
            **{name: jnp.asarray(value, float) for name, value in hardware.items()},
        )

    def inputs(self, csi: Csi, symbols: Array | None, state: Any) -> results.Inputs:
        h = csi.h.join()
        noise_variance = jnp.asarray(csi.noise_variance, float)
        unit = None if self.unit is None else jnp.asarray(self.unit, float)
        if unit is not None:
            h = h * unit
            noise_variance = noise_variance * unit * unit
        context = None
        if self.takes_context:
            context = self._context(csi, 1 if unit is None else unit, state)
        return results.Inputs(h, noise_variance, symbols, context, unit)

    def first_state(self, csi: Csi) -> Any:
        """Zeros in the shape of the state that the code keeps, if any."""
        streams = sum(csi.streams)
        symbols = jnp.ones((streams, max(SHORTEST_BLOCK, 2 * streams)), complex)
        use = partial(results.first_state, self.calling(csi.constellation))
        return self.code.call(use, self.inputs(csi, symbols, None))

    def __call__(
        self, csi: Csi, symbols: Array | None, state: Any
    ) -> tuple[results.Result, OwnReceive | None]:
        """What the code returns, and its own `receive` if it has one."""
        calling = self.calling(csi.constellation)
        inputs = self.inputs(csi, symbols, state)
        result = results.from_columns(*self.code.call(partial(results.by_columns, calling), inputs))
        if result.linear_part is None:
            return result, None
        both = None
        if symbols is not None and self.takes_symbols:
            others = csi.constellation.draw(random.fold_in(csi.key, 2), symbols.shape)
            both = jnp.stack([symbols, csi.constellation.modulate(others)], axis=1)
        receive = OwnReceive(self.code, calling, replace(inputs, symbols=both))
        return replace(result, made=replace(result.made, combiner=result.linear_part)), receive
