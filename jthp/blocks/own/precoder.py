"""Finds out what kind of precoder the caller has passed, and checks what it returns."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jthp.blocks.own import forms, metrics, parameters, probes, results, signals, source
from jthp.blocks.own.caller import Caller
from jthp.blocks.own.code import OwnCode, supplied
from jthp.blocks.own.conditioning import Solver
from jthp.blocks.own.configuring import configured
from jthp.blocks.own.examples import Examples
from jthp.blocks.own.present_users import PresentUsersOnly
from jthp.blocks.own.watched import Watched
from jthp.blocks.precoders.interface import Precoding
from jthp.blocks.precoders.setup import PrecoderSetup
from jthp.blocks.symbols import is_usual_period
from jthp.errors import InputError
from jthp.scenario import keys
from jthp.scenario import precoders as settings
from jthp_kernels import constellations
from jthp_kernels.precoders import Precoder, Transmission

_EXPECTED = "a precoder: a function of (h, noise_variance), or of those and the symbols"
_SCALED = (
    'An own matrix or signal is scaled to unit power. With normalize = "none" in its scheme\'s '
    "table, it is sent as it is returned."
)


class _Form(NamedTuple):
    """What a first call shows about the code. The arrays in `result` are only shapes."""

    examples: Examples
    result: results.Result
    solver: Solver


def _traced(caller: Caller, examples: Examples) -> _Form:
    jaxpr, result = jax.make_jaxpr(partial(examples.result), return_shape=True)(caller)
    value = caller.code.supplied.value
    in_double = caller.code.supplied.on_host and not value.uses_jax
    solver = Solver.of(jaxpr.jaxpr, examples.rows, examples.antennas, in_double)
    return _Form(examples, result, solver)


def _first_call(caller: Caller, whole: Examples) -> _Form:
    """Call the code once: with all antennas if it gives combiners, else with a row per stream."""
    if whole.streams < whole.rows:
        with suppress(InputError):  # it may be written for one row per stream alone
            if forms.combiner((form := _traced(caller, whole)).result.made) is not None:
                return form
    return _traced(caller, replace(whole, rows=whole.streams))


def _attempt(caller: Caller, whole: Examples, code: OwnCode) -> Any:
    """Call the code as `_first_call` does, and then with its state."""
    caller = replace(caller, code=code)
    if whole.streams < whole.rows:
        with suppress(InputError):
            if forms.combiner(whole.result(caller).made) is not None:
                return whole.outputs(caller)
    return replace(whole, rows=whole.streams).outputs(caller)


def _mixes_streams(caller: Caller, examples: Examples, streams: tuple[int, ...]) -> bool:
    """Whether the streams of one user reach its antennas mixed, in one draw without noise."""

    def filters(code: OwnCode) -> tuple[Any, ...]:
        made = examples.result(replace(caller, code=code), noise_variance=1e-4).made
        return (made.feedforward, made.feedback) if isinstance(made, Precoder) else (made,)

    h = examples.channel
    w, *feedback = probes.outputs(filters, caller.code, ())[0]
    owner = np.repeat(np.arange(len(streams)), streams)
    with np.errstate(all="ignore"):
        response = h @ w
        leak = response / np.diagonal(response)[:, None] - np.eye(len(h)) - sum(feedback)
        within = (owner[:, None] == owner) & np.isfinite(leak)
        return bool(np.sum(abs(leak) ** 2, where=within) > 0.01 * len(owner))


def _note_receivers(form: _Form, caller: Caller, key: keys.Key, setup: PrecoderSetup) -> None:
    """Say where a setting of the scenario cannot apply to the code's receivers."""
    notes = setup.source.found.notes
    made = form.result.made
    has_own = form.result.linear_part is not None
    period = made.period if isinstance(made, Transmission) else None
    combines = forms.combiner(made) is not None
    if setup.linear and combines:
        notes.append(
            "The precoder's combiner and `receive` are not used: each user tracks its own gain."
        )
    elif setup.source.point.noise == "integrated" and (
        has_own or not is_usual_period(form.examples.constellation, period)
    ):
        notes.append(
            f"{key[-1]} has its own {'`receive`' if has_own else 'period'}, over which noise "
            "cannot be integrated. Its errors are counted under drawn noise."
        )
    if not combines:
        setup.note_spare_antennas(key)
    may_mix = max(setup.streams) > 1 and not combines and not isinstance(made, Transmission)
    if may_mix and setup.source.context.once(
        (jax.tree.structure(caller), form.examples, "mixes"),
        partial(_mixes_streams, caller, form.examples, setup.streams),
    ):
        notes.append(
            f"{key[-1]} leaves the streams of one user mixed, and each antenna decodes one stream "
            "by itself. If the users are to separate them, return a Precoder with a combiner."
        )


def _refuse_misfits(
    result: results.Result, scheme: settings.OwnPrecoder, code: OwnCode, setup: PrecoderSetup
) -> None:
    made = result.made
    has_feedback = isinstance(made, Precoder) and made.feedback is not None
    if setup.linear and (isinstance(made, Transmission) or has_feedback):
        raise code.supplied.error(
            "it must be linear here: each user tracks one gain, which cannot restore a precoder "
            'that was fitted to the symbols; use a matrix, or kind = "cell"'
        )
    if scheme.select and result.state is not None and setup.source.point.kind != "link":
        raise code.supplied.error(
            "it keeps a state, but `select` gives it other users each time; choose them in your "
            "own code, and return zero columns for the others"
        )
    if result.linear_part is not None and code.supplied.on_host:
        raise code.supplied.error("an own `receive` needs jax.numpy, and context.key for its draws")


def _block(
    caller: Caller, scheme: settings.OwnPrecoder, result: results.Result, solver: Solver
) -> Precoding:
    made = result.made
    is_scaled = isinstance(made, Precoder | Transmission) and not caller.takes_symbols
    keeps_scale = is_scaled or scheme.normalize == "none"
    reports = result.state is not None, tuple(sorted(result.metrics))
    shared = caller, forms.combiner(made) is not None, solver, keeps_scale, *reports
    if isinstance(made, Transmission):
        return signals.OwnSymbolLevel(*shared)
    by_kernels = isinstance(made, Precoder) and made.info.condition is not None
    by_kernels &= not (solver.may_truncate or solver.feels_gains)
    return signals.OwnFilters(*shared, scheme.normalize, by_kernels)


def _add_probes(caller: Caller, form: _Form, setup: PrecoderSetup) -> None:
    """Have the code probed at each size at which it runs."""
    found = setup.source.found
    examples = form.examples
    name = f"{caller.code.supplied.name} at {examples.rows, examples.antennas}"
    found.probes[name] = partial(examples.probe, replace(caller, unit=None))
    for users in setup.counts or [len(setup.streams)]:
        rows = examples.rows * users // len(setup.streams)
        fewer = replace(examples, rows=rows, streams=sum(setup.streams[:users]))
        unit = "" if caller.unit is None else f"{caller.unit:.3g}"
        size = rows, fewer.antennas, fewer.streams, fewer.constellation.name, unit
        found.further_probes[probes.name(caller.code, *size, *sorted(form.result.metrics))] = (
            partial(fewer.probe, caller)
        )


def _caller(key: keys.Key, setup: PrecoderSetup) -> Caller:
    channel = setup.source
    own = supplied(channel.context, key, _EXPECTED)
    takes_context = parameters.takes_context(own.value)
    reads = takes_context and channel.context.once(
        (own, "covariance"), lambda: "covariance" in source.referred_to(own.value)[0]
    )
    is_rescaled = getattr(channel.point.channel, "normalize", None) == "none"
    if is_rescaled:
        channel.found.corrected.add(own.name)
    return Caller(
        OwnCode(own),
        parameters.third_argument(own.value) is not None,
        takes_context,
        channel.unit if is_rescaled else None,
        channel.user_covariances() if reads and not setup.on_chains else None,
    )


def own_precoder(scheme: settings.OwnPrecoder, key: keys.Key, setup: PrecoderSetup) -> Precoding:
    context = setup.source.context
    found = setup.source.found
    users = len(setup.streams)
    whole = Examples(
        rows=users * setup.source.size.rx,
        antennas=setup.antennas,
        streams=sum(setup.streams),
        constellation=constellations.get(setup.source.point.modulation),
    )
    caller = _caller(key, setup)
    if isinstance(caller.code.supplied.value, Watched):
        caller.code.supplied.value.expect(whole.streams)
    attempt = partial(_attempt, caller, whole)
    size = whole, jax.tree.structure(caller)
    code = configured(scheme, caller.code.supplied, context, found, size, attempt, "context.key")
    caller = replace(caller, code=code)
    form = context.once((jax.tree.structure(caller), whole), partial(_first_call, caller, whole))
    examples, result, solver = form
    forms.check(result, jax.eval_shape(examples.inputs, caller), code.supplied)
    _refuse_misfits(result, scheme, code, setup)
    _note_receivers(form, caller, key, setup)
    _add_probes(caller, form, setup)
    found.own_precoders[key] = not isinstance(result.made, Precoder | Transmission)
    found.has_modulo |= forms.has_modulo(result.made)
    found.own_metrics |= {name: metrics.described(name) for name in result.metrics}
    block = _block(caller, scheme, result, solver)
    if not block.sets_power:
        found.notes.append(_SCALED)
    if setup.counts in (None, (users,)):
        return block
    return PresentUsersOnly(block, setup.counts or ())
