"""Calls an own precoder outside any trial, on made-up inputs."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jthp.blocks.channels.csi import Csi, Hardware, Rows
from jthp.blocks.own import probes, results
from jthp.blocks.own.caller import Caller
from jthp.blocks.own.code import OwnCode
from jthp.blocks.own.values import gaussian
from jthp.blocks.precoders.signal import SHORTEST_BLOCK
from jthp_kernels.constellations import Constellation
from jthp_kernels.planar import Planar
from jthp_kernels.precoders import Precoder, Transmission

_CASES = 16


def _recognised(result: results.Result) -> Any:
    """The values by which the code is recognised. Stored folders rely on this very choice."""
    made = result.made
    if isinstance(made, Precoder):
        made = made.feedforward, made.gain, made.feedback, made.order, made.combiner, made.period
    elif isinstance(made, Transmission):
        made = made.x, made.gain, made.combiner, None if result.lacks_feedback else made.period
    return made, result.metrics, result.state


def _probed(code: OwnCode, examples: "Examples", caller: Caller, *given: Any) -> Any:
    return examples.outputs(replace(caller, code=code), *given)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Examples:
    """Inputs with a channel of `rows` × `antennas`."""

    rows: int
    antennas: int
    streams: int
    constellation: Constellation

    @property
    def channel(self) -> np.ndarray:
        return gaussian(np.random.RandomState(0), self.rows, self.antennas)

    def _csi(self, h: Any, noise_variance: Any, time: Any) -> Csi:
        h = self.channel if h is None else h
        places = jnp.arange(self.rows, dtype=jnp.int32)
        errors = noise_variance * (1 + places) / (self.rows * (1 + noise_variance))
        errors *= time % 4 != 1  # some probes have none
        rows = Rows(1 + places / self.rows, errors, 0 * places)
        sizes = self.constellation, (1,) * self.rows, self.antennas
        key = jnp.zeros(2, jnp.uint32)
        more = {"time": time, "hardware": Hardware(1.0 + time % 7, 2.0, 3.0 + time % 3)}
        return Csi(Planar(h.real, h.imag), rows, 0.0, key, *sizes, noise_variance, **more)

    def inputs(
        self,
        caller: Caller,
        h: Any = None,
        noise_variance: Any = 1.0,
        time: Any = 0,
        state: Any = None,
    ) -> results.Inputs:
        shape = self.streams, SHORTEST_BLOCK
        sent = np.random.RandomState(0).randint(self.constellation.size, size=shape, dtype=np.int32)
        symbols = self.constellation.modulate(jnp.asarray(sent))
        inputs = caller.inputs(self._csi(h, noise_variance, time), symbols, state)
        inputs = jax.tree.map(jnp.asarray, inputs)
        return replace(inputs, context=inputs.context and inputs.context.starting(False))

    def result(self, caller: Caller, *given: Any, **named: Any) -> results.Result:
        calling = caller.calling(self.constellation)
        inputs = self.inputs(caller, *given, **named)
        result: results.Result = caller.code.call(partial(results.result, calling), inputs)
        return result

    def outputs(
        self, caller: Caller, h: Any = None, noise_variance: Any = 1.0, time: Any = 0
    ) -> Any:
        """What the code gives in a first call, and if it keeps a state, in a second one."""
        first = self.result(caller, h, noise_variance, time)
        if first.state is None:
            return _recognised(first)
        other = jnp.roll(self.channel if h is None else h, 1, axis=1)
        second = self.result(caller, other, noise_variance, time + 1, first.state)
        return _recognised(first), _recognised(second)

    def probe(self, caller: Caller, jitter: float) -> np.ndarray:
        """The code's outputs on channels from well to badly conditioned, at low to high SNR."""
        generator = np.random.RandomState(0)
        cases = []
        for case, noise in enumerate(np.geomspace(100, 1e-6, _CASES)):
            h, change = gaussian(generator, 2, self.rows, self.antennas)
            apart = (1.0, 1.0, 0.2, 0.02)[case % 4]
            gains = np.exp(generator.normal(size=(self.rows, 1)) * (case % 3))
            h = gains * ((1 - apart) * h[0] + apart * h + jitter * change)
            cases.append((self, caller, h, noise, case**2))
        return probes.probed(_probed, caller.code, *cases)
