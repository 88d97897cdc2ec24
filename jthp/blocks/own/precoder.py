"""Finds out what kind of precoder the caller has passed, and checks what it returns."""

import inspect
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jthp.blocks.own import results, signals
from jthp.blocks.own.code import OwnCode, configured, gaussian, supplied, thinned
from jthp.blocks.own.conditioning import Solver
from jthp.blocks.own.present_users import PresentUsersOnly
from jthp.blocks.precoders.interface import Precoding
from jthp.blocks.precoders.setup import PrecoderSetup
from jthp.blocks.precoders.signal import SHORTEST_BLOCK
from jthp.blocks.symbols import is_usual_period
from jthp.errors import InputError
from jthp.runner.stages.compiled import on_each
from jthp.scenario import keys
from jthp.scenario import precoders as settings
from jthp_kernels import constellations
from jthp_kernels.constellations import Constellation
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
        use = partial(results.result, self.takes_symbols, self.constellation)
        symbols = self.constellation.modulate(jnp.asarray(sent))
        return code.call(use, h, jnp.asarray(noise_variance, float), symbols)

    def probe(self, code: OwnCode, jitter: float) -> np.ndarray:
        """The code's outputs on channels from well to badly conditioned, at low to high SNR."""
        generator = np.random.RandomState(0)
        cases = []
        for case, noise in enumerate(np.geomspace(100, 1e-6, _CASES)):
            h, change = gaussian(generator, 2, self.rows, self.antennas)
            apart = (1.0, 1.0, 0.2, 0.02)[case % 4]
            gains = np.exp(generator.normal(size=(self.rows, 1)) * (case % 3))
            h = gains * ((1 - apart) * h[0] + apart * h + jitter * change)
            cases.append((code, h, noise))
        outputs = on_each(lambda *inputs: _outputs(self(*inputs)), cases)
        return np.stack([thinned(each) for each in outputs])


def _outputs(result: results.Result) -> Any:
    """The values by which the code is recognised. Stored folders rely on this very choice."""
    made = result.made
    if isinstance(made, Precoder):
        return made.feedforward, made.gain, made.feedback, made.order, made.combiner, made.period
    if isinstance(made, Transmission):
        return made.x, made.gain, made.combiner, None if result.lacks_feedback else made.period
    return made


def _combiner(made: Any) -> Any:
    return made.combiner if isinstance(made, Precoder | Transmission) else None


class _Form(NamedTuple):
    """What a first call shows about the code. The arrays in `result` are only shapes."""

    call: _Call
    result: results.Result
    solver: Solver


def _traced(code: OwnCode, call: _Call) -> _Form:
    jaxpr, result = jax.make_jaxpr(call, return_shape=True)(code)
    in_double = getattr(code.supplied.value, "computes_in_double", False)
    return _Form(call, result, Solver.of(jaxpr.jaxpr, call.rows, call.antennas, in_double))


def _first_call(code: OwnCode, whole: _Call) -> _Form:
    """Call the code once: with all antennas if it gives combiners, else with a row per stream."""
    if whole.streams < whole.rows:
        try:
            if _combiner((form := _traced(code, whole)).result.made) is not None:
                return form
        except Exception:  # it may be written for one row per stream alone
            pass
    return _traced(code, replace(whole, rows=whole.streams))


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
        wanted["an `order` with each stream once"] = made.order, [(streams,)]
        wanted["a mark `powered` for each stream"] = made.powered, [(streams,)]
        wanted["a feedback matrix [streams, streams]"] = made.feedback, [(streams, streams)]
    else:
        matrix = () if made is None else made
        wanted["a Precoder or a matrix [antennas, users]"] = matrix, [(antennas, streams)]
    for what, (value, shapes) in wanted.items():
        shape = value.shape if hasattr(value, "shape") else type(value).__name__
        if value is not None and shape not in shapes:
            raise InputError(f"{name} must return {what}, here {shapes[0]}, not {shape}")


def _mixes_streams(code: OwnCode, call: _Call, streams: tuple[int, ...]) -> bool:
    """Whether the streams of one user reach its antennas mixed, in one draw without noise."""

    def filters(*inputs: Any) -> tuple[Any, ...]:
        made = call(*inputs).made
        return (made.feedforward, made.feedback) if isinstance(made, Precoder) else (made,)

    h = gaussian(np.random.RandomState(0), call.rows, call.antennas)
    w, *feedback = on_each(filters, [(code, h, 1e-4)])[0]
    owner = np.repeat(np.arange(len(streams)), streams)
    with np.errstate(all="ignore"):
        response = h @ w
        leak = response / np.diagonal(response)[:, None] - np.eye(len(h)) - sum(feedback)
        within = (owner[:, None] == owner) & np.isfinite(leak)
        return bool(np.sum(abs(leak) ** 2, where=within) > 0.01 * len(owner))


def _note_receivers(form: _Form, label: str, setup: PrecoderSetup) -> None:
    """Say where a setting of the scenario cannot apply to the code's receivers."""
    notes = setup.source.found.notes
    has_own = form.result.linear_part is not None
    period = form.result.made.period if isinstance(form.result.made, Transmission) else None
    if setup.linear and _combiner(form.result.made) is not None:
        notes.append(
            "The precoder's combiner and `receive` are not used: each user tracks its own gain."
        )
    elif setup.source.point.noise == "integrated" and (
        has_own or not is_usual_period(form.call.constellation, period)
    ):
        notes.append(
            f"{label} has its own {'`receive`' if has_own else 'period'}, over which noise cannot "
            "be integrated. Its errors are counted under drawn noise."
        )


def own_precoder(scheme: settings.OwnPrecoder, key: keys.Key, setup: PrecoderSetup) -> Precoding:
    source = setup.source
    context = source.context
    users = len(setup.streams)
    own = supplied(context, key, _EXPECTED)
    whole = _Call(
        rows=users * source.size.rx,
        antennas=source.size.antennas,
        streams=sum(setup.streams),
        constellation=constellations.get(source.point.modulation),
        takes_symbols=_takes_symbols(own.value),
    )
    code = configured(
        scheme, own, context, source.found, whole, lambda each: _first_call(each, whole).result
    )
    program = jax.tree.structure(code), whole
    form = context.once(program, partial(_first_call, code, whole))
    call = form.call
    made = form.result.made
    _check_shapes(made, call, own.name)
    source.found.probes[f"{own.name} at {call.rows, call.antennas}"] = partial(call.probe, code)
    source.found.own_precoders[key] = not isinstance(made, Precoder | Transmission)

    has_feedback = isinstance(made, Precoder) and made.feedback is not None
    if setup.linear and (isinstance(made, Transmission) or has_feedback):
        raise InputError(
            f"{own.name} must be linear here: each user tracks one gain, which cannot restore a "
            'precoder that was fitted to the symbols; use a matrix, or kind = "cell"'
        )
    _note_receivers(form, key[-1], setup)
    combines = _combiner(made) is not None
    if not combines:
        setup.note_spare_antennas(key)
    sets_power = isinstance(made, Precoder | Transmission) and not call.takes_symbols
    shared = code, call.takes_symbols, combines, form.solver, sets_power
    block: Precoding
    if isinstance(made, Transmission):
        block = signals.OwnSymbolLevel(*shared)
    else:
        by_kernels = isinstance(made, Precoder) and made.info.condition is not None
        by_kernels &= not (form.solver.may_truncate or form.solver.feels_gains)
        block = signals.OwnFilters(*shared, scheme.normalize, by_kernels)
        may_mix = max(setup.streams) > 1 and not combines
        if may_mix and context.once(
            (*program, "mixes"), lambda: _mixes_streams(code, call, setup.streams)
        ):
            source.found.notes.append(
                f"{key[-1]} leaves the streams of one user mixed, and each antenna decodes one "
                "stream by itself. If the users are to separate them, return a Precoder with a "
                "combiner."
            )
    if setup.counts in (None, (users,)):
        return block
    return PresentUsersOnly(block, setup.counts or ())
