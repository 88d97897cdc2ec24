"""Finds out what kind of precoder the caller has passed, and checks what it returns."""

import inspect
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jthp.blocks.own import signals
from jthp.blocks.own.code import OwnCode, configured, gaussian, supplied, thinned
from jthp.blocks.precoders.interface import SHORTEST_BLOCK, Csi, Precoding
from jthp.blocks.precoders.setup import PrecoderSetup
from jthp.errors import InputError
from jthp.scenario import keys
from jthp.scenario import precoders as settings
from jthp_kernels import constellations
from jthp_kernels.constellations import Constellation
from jthp_kernels.planar import split
from jthp_kernels.precoders import Precoder, Transmission

_EXPECTED = "a function of (h, noise_variance) or of those and symbols, or one from jthp.from_numpy"
_CASES = 16


def _takes_symbols(code: Any) -> bool:
    try:
        listed = inspect.signature(code).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(p.kind <= p.POSITIONAL_OR_KEYWORD and p.default is p.empty for p in listed) > 2


@dataclass(frozen=True)
class _Call:
    """Calls the code outside any trial, on a channel of `rows` × `antennas`."""

    rows: int
    antennas: int
    streams: int
    constellation: Constellation
    takes_symbols: bool

    def __call__(self, code: OwnCode, h: Any = None, noise_variance: Any = 1.0) -> Any:
        h = jnp.zeros((self.rows, self.antennas), complex) if h is None else h
        shape = self.streams, SHORTEST_BLOCK
        sent = np.random.RandomState(0).randint(self.constellation.size, size=shape, dtype=np.int32)
        use = partial(signals.result, self.takes_symbols, self.constellation)
        symbols = self.constellation.modulate(jnp.asarray(sent))
        return code.call(use, h, jnp.asarray(noise_variance, float), symbols)

    def probe(self, code: OwnCode, jitter: float) -> np.ndarray:
        """The code's outputs on channels from well to badly conditioned, at low to high SNR."""
        generator = np.random.RandomState(0)
        call = jax.jit(self.__call__)
        cases = []
        for case, noise in enumerate(np.geomspace(100, 1e-6, _CASES)):
            h, change = gaussian(generator, 2, self.rows, self.antennas)
            apart = (1.0, 1.0, 0.2, 0.02)[case % 4]
            gains = np.exp(generator.normal(size=(self.rows, 1)) * (case % 3))
            h = gains * ((1 - apart) * h[0] + apart * h + jitter * change)
            cases.append(thinned(_outputs(call(code, h, noise))))
        return np.stack(cases)


def _outputs(made: Any) -> Any:
    """What the code decided, without what our kernels may add to their results."""
    if isinstance(made, Precoder):
        return made.feedforward, made.gain, made.feedback, made.order, made.combiner, made.period
    return (
        (made.x, made.gain, made.combiner, made.period) if isinstance(made, Transmission) else made
    )


def _combiner(made: Any) -> Any:
    return made.combiner if isinstance(made, Precoder | Transmission) else None


def _first_call(code: OwnCode, whole: _Call) -> tuple[_Call, Any]:
    """Call the code once: with all antennas if it gives combiners, else with a row per stream."""
    if whole.streams < whole.rows:
        try:
            if _combiner(made := jax.eval_shape(whole, code)) is not None:
                return whole, made
        except Exception:  # it may be written for one row per stream alone
            pass
    reduced = replace(whole, rows=whole.streams)
    return reduced, jax.eval_shape(reduced, code)


def _check_shapes(made: Any, call: _Call, name: str) -> None:
    antennas = call.antennas
    streams = call.streams
    wanted: dict[str, tuple[Any, list[tuple[int, ...]]]]
    wanted = {"a combiner [streams, receive antennas]": (_combiner(made), [(streams, call.rows)])}
    if isinstance(made, Transmission):
        wanted["a signal [antennas, symbols]"] = made.x, [(antennas, SHORTEST_BLOCK)]
        wanted["a gain for each stream"] = made.gain, [(streams,), (), (1,)]
    elif isinstance(made, Precoder):
        wanted["a feedforward matrix [antennas, users]"] = made.feedforward, [(antennas, streams)]
        wanted["a gain for each stream"] = made.gain, [(streams,)]
        wanted["a mark `powered` for each stream"] = made.powered, [(streams,)]
        wanted["a feedback matrix [streams, streams]"] = made.feedback, [(streams, streams)]
    else:
        matrix = () if made is None else made
        wanted["a Precoder or a matrix [antennas, users]"] = matrix, [(antennas, streams)]
    for what, (value, shapes) in wanted.items():
        shape = value.shape if hasattr(value, "shape") else type(value).__name__
        if value is not None and shape not in shapes:
            raise InputError(f"{name} must return {what}, here {shapes[0]}, not {shape}")


def _about_combiners(block: Precoding, call: _Call, setup: PrecoderSetup) -> Iterator[str]:
    """Notes on how the code treats users with several antennas, from one draw without noise."""
    size = setup.source.size
    users = len(setup.streams)
    h = split(gaussian(np.random.RandomState(0), users * size.rx, size.antennas))
    key = jnp.zeros(2, jnp.uint32)
    amplitude = jnp.ones(users * size.rx)
    csi = Csi.of(key, h, amplitude, 0.0, call.constellation, setup.streams, noise_variance=1e-4)
    owner = np.repeat(np.arange(users), setup.streams)

    @jax.jit
    def left(block: Precoding, csi: Csi) -> tuple[Array, Array | None]:
        precoder = block.serve(csi).precoder
        effective = precoder.receive((csi.h @ split(precoder.feedforward)).join())
        return (split(effective) - precoder.target).power(), precoder.combiner

    leak, combiner = left(block, csi)
    if combiner is None and np.sum(leak, where=owner[:, None] == owner) > 0.01 * len(owner):
        yield (
            "leaves the streams of one user mixed, and each antenna decodes one stream by itself. "
            "If the users are to separate them, return a Precoder with a combiner."
        )
    foreign = owner[:, None] != np.repeat(np.arange(users), size.rx)
    if combiner is not None and np.any(
        abs(np.asarray(combiner))[foreign] > 1e-3 * abs(combiner).max()
    ):
        yield "has a combiner that joins the antennas of different users, as if they cooperated."


def own_precoder(scheme: settings.OwnPrecoder, key: keys.Key, setup: PrecoderSetup) -> Precoding:
    source = setup.source
    users = len(setup.streams)
    context = source.context
    size = source.size
    own = supplied(context, key, _EXPECTED)
    constellation = constellations.get(source.point.modulation)
    takes_symbols = _takes_symbols(own.value)
    whole = _Call(users * size.rx, size.antennas, sum(setup.streams), constellation, takes_symbols)
    code = configured(scheme, own, context, source.found, whole, lambda c: _first_call(c, whole)[1])
    program = jax.tree.structure(code), whole
    call, made = context.once(program, partial(_first_call, code, whole))
    _check_shapes(made, call, own.name)
    source.found.probes[f"{own.name} at {call.rows, call.antennas}"] = partial(call.probe, code)

    combines = _combiner(made) is not None
    filters = isinstance(made, Precoder)
    if setup.linear and (isinstance(made, Transmission) or (filters and made.feedback is not None)):
        raise InputError(
            f"{own.name} must be linear here: each user tracks one gain, which cannot restore a "
            'precoder that was fitted to the symbols; use a matrix, or kind = "cell"'
        )
    if not combines:
        setup.note_spare_antennas(key)
    block: Precoding
    if isinstance(made, Transmission):
        block = signals.OwnSymbolLevel(code, takes_symbols, combines)
    else:
        from_kernels = filters and made.condition is not None
        switches = scheme.normalize, from_kernels, filters and made.powered is not None
        block = signals.OwnFilters(code, takes_symbols, combines, *switches)
        if size.rx > 1:
            remarks = context.once(
                (*program, "notes"), lambda: list(_about_combiners(block, call, setup))
            )
            source.found.notes += [f"{key[-1]} {remark}" for remark in remarks]
    if setup.counts in (None, (users,)):
        return block
    return signals.PresentUsersOnly(block, setup.counts or ())
