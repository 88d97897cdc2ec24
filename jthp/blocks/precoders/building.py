"""From a precoder's settings to its block. A new precoder registers one function here."""

from collections.abc import Iterator
from dataclasses import replace
from functools import singledispatch

import numpy as np

from jthp.blocks.own.precoder import own_precoder
from jthp.blocks.precoders import designs
from jthp.blocks.precoders.analog import BehindPhaseShifters
from jthp.blocks.precoders.interface import Precoding
from jthp.blocks.precoders.recursive import Recursive
from jthp.blocks.precoders.selection import Selected
from jthp.blocks.precoders.setup import PrecoderSetup
from jthp.blocks.precoders.transmitting import Transmitting
from jthp.blocks.transmitter import Transmitter
from jthp.errors import InputError
from jthp.runner.plan import Jump, Tunable
from jthp.scenario import keys
from jthp.scenario import precoders as settings
from jthp.scenario.downlink import RateSettings
from jthp.scenario.study import BITS
from jthp_kernels.precoders import hybrid, thp
from jthp_kernels.precoders.recursive import published_step

_WEAK_MODE = 0.01
"""A mode counts towards a group's rank if it has this share of the power of the strongest."""
_STRUCTURES: dict[str, thp.Structure] = {
    "cthp": "centralized",
    "dthp": "decentralized",
    "coordinated-cthp": "centralized",
    "coordinated-dthp": "decentralized",
}


@singledispatch
def _block(scheme: settings.Precoder, key: keys.Key, setup: PrecoderSetup) -> Precoding:
    raise NotImplementedError


def _jumps(
    scheme: settings.Precoder, block: Precoding, setup: PrecoderSetup
) -> Iterator[tuple[str, Jump]]:
    """The ceilings of its rates, and the metrics that may jump for it and not for most."""
    fills = isinstance(scheme, settings.Allocating) and scheme.allocation != "equal"
    needs_rank = isinstance(scheme, settings.BlockDiagonal) and max(setup.streams) > 1
    if fills or needs_rank or isinstance(scheme, settings.Wmmse | settings.OwnPrecoder):
        yield "active_streams", Jump(1, sum(setup.streams[: scheme.select]))
        yield "unserved", Jump(1 / sum(setup.streams), 1)
    bits = BITS[setup.source.point.modulation]
    yield "achievable_rate", Jump(0, bits * sum(setup.streams[: scheme.select]))
    yield "achievable_rate_per_user", Jump(0, bits * max(setup.streams))
    if block.sets_power:
        yield from (("tx_power", Jump(1)), ("excess_power", Jump(1)))
    if isinstance(scheme, settings.Coordinated) and min(setup.streams) < setup.source.size.rx:
        yield "iterations", Jump(scheme.max_iterations, scheme.max_iterations)


def _digital(scheme: settings.Precoder, key: keys.Key, setup: PrecoderSetup) -> Precoding:
    """The precoder itself, with the choice of its users and the sharing of its designs."""
    if scheme.select and setup.source.point.ebn0_db:
        setup.source.found.notes.append("Eb/N0 counts the bits of all users, selected or not.")
    users = min(scheme.select or len(setup.streams), len(setup.streams))
    setup = setup.among(users) if scheme.select else setup
    share = getattr(scheme, "share", 1) if setup.band else 1
    if scheme.has_phase_shifters:
        block = _shared(key, _block(scheme, key, replace(setup, on_chains=True)), share)
        levels = scheme.phase_bits and 2.0**scheme.phase_bits
        by_stream = getattr(scheme, "normalize", None) == "per-user"
        block = BehindPhaseShifters(block, levels, by_stream)
        return Selected(block, users) if scheme.select else block
    block = _block(scheme, key, setup)
    return _shared(key, Selected(block, users) if scheme.select else block, share)


def _shared(key: keys.Key, block: Precoding, share: int) -> Precoding:
    """Have `block` designed once for every `share` subcarriers."""
    if share > 1 and not block.shareable:
        raise InputError(
            f"{keys.spell((*key, 'share'))}: a filter in time, a precoder with a state and a "
            "symbol-level precoder have no design to share; remove it"
        )
    return designs.SharedDesign(block, share) if share > 1 else block


def _transmitting(
    scheme: settings.Precoder, key: keys.Key, block: Precoding, setup: PrecoderSetup
) -> Precoding:
    point = setup.source.point
    assert isinstance(point, RateSettings)
    if (given := scheme.transmitter or point.transmitter) is None:
        return block
    place = (*key, "transmitter") if scheme.transmitter else ("transmitter",)
    if given.backoff_db is not None:
        tunable = Tunable(np.array(given.backoff_db), positive=False)
        setup.source.found.tunables[*place, "backoff_db"] = tunable
    table = None if scheme.transmitter else "transmitter"
    return Transmitting(block, Transmitter.of(given, point.channel.site_antennas, table))


def build(scheme: settings.Precoder, key: keys.Key, setup: PrecoderSetup) -> Precoding:
    """The block for the table at `key`."""
    block = _digital(scheme, key, setup)
    setup.source.found.has_modulo |= isinstance(scheme, settings.Modulo)
    labels = key[1:] or setup.source.point.schemes
    for name, jump in _jumps(scheme, block, setup):
        setup.source.found.allow({(label, name): jump for label in labels})
    return _transmitting(scheme, key, block, setup)


def build_schemes(setup: PrecoderSetup) -> dict[str, Precoding]:
    """Each of the scenario's schemes, by its label."""
    schemes = setup.source.point.schemes
    return {label: build(scheme, ("schemes", label), setup) for label, scheme in schemes.items()}


def _regularization(
    scheme: settings.Regularized, key: keys.Key, setup: PrecoderSetup
) -> float | None:
    """The regularisation, or None if it is zero, which selects the cheaper program without any."""
    tunable = Tunable(np.array(scheme.regularization), rule=lambda: 1.0)
    setup.source.found.tunables[*key, "regularization"] = tunable
    return scheme.regularization or None


def _allocated(scheme: settings.Allocating, linear: Precoding) -> Precoding:
    return linear if scheme.allocation == "equal" else designs.WaterFilled(linear)


_block.register(settings.OwnPrecoder, own_precoder)


@_block.register
def _matched(scheme: settings.MatchedFilter, key: keys.Key, setup: PrecoderSetup) -> Precoding:
    setup.note_spare_antennas(key)
    return designs.MatchedFilter(scheme.normalize)


@_block.register
def _zf(scheme: settings.ZeroForcing, key: keys.Key, setup: PrecoderSetup) -> Precoding:
    setup.note_spare_antennas(key)
    return _allocated(scheme, designs.ZeroForcing(scheme.normalize))


@_block.register
def _per_antenna_zf(
    scheme: settings.PerAntennaZf, key: keys.Key, setup: PrecoderSetup
) -> Precoding:
    setup.note_spare_antennas(key)
    return designs.PerAntennaZf(scheme.iterations)


@_block.register
def _squid(scheme: settings.Squid, key: keys.Key, setup: PrecoderSetup) -> Precoding:
    setup.note_spare_antennas(key)
    return designs.Squid(scheme.penalty, scheme.iterations)


@_block.register
def _bd(scheme: settings.BlockDiagonal, key: keys.Key, setup: PrecoderSetup) -> Precoding:
    return _allocated(scheme, designs.BlockDiagonal())


@_block.register
def _wmmse(scheme: settings.Wmmse, key: keys.Key, setup: PrecoderSetup) -> Precoding:
    if setup.source.size.rx > 1:
        setup.source.found.corrected.add(keys.spell(key))
    weights = np.array(scheme.weights)
    return designs.Wmmse(scheme.iterations, scheme.robust, weights / weights.max())


@_block.register
def _rzf(scheme: settings.Rzf, key: keys.Key, setup: PrecoderSetup) -> Precoding:
    setup.note_spare_antennas(key)
    return designs.Rzf(scheme.normalize, _regularization(scheme, key, setup), scheme.robust)


@_block.register
def _thp(scheme: settings.Thp, key: keys.Key, setup: PrecoderSetup) -> Precoding:
    setup.note_spare_antennas(key)
    fills = scheme.allocation == "water-filling"
    loading = None if fills else _regularization(scheme, key, setup), scheme.robust
    return designs.Thp(_STRUCTURES[scheme.type], scheme.power, scheme.order, *loading, fills)


@_block.register
def _vp(scheme: settings.VectorPerturbation, key: keys.Key, setup: PrecoderSetup) -> Precoding:
    setup.note_spare_antennas(key)
    regularization = _regularization(scheme, key, setup)
    return designs.VectorPerturbation(scheme.width, scheme.order, regularization, scheme.robust)


def _beams(scheme: settings.Grouped, label: str, setup: PrecoderSetup) -> np.ndarray:
    """The statistical first stage of a hybrid precoder."""
    source = setup.source
    groups = scheme.groups_on(source.point.channel)
    members = source.size.users // groups
    covariances = source.covariances(groups)
    assert covariances is not None

    def make() -> tuple[int, np.ndarray, np.ndarray]:
        modes = hybrid.best_modes(covariances, members) if scheme.modes is None else scheme.modes
        beams = hybrid.inner_precoder(covariances, members, modes)
        own = hybrid.mode_powers(covariances, beams)[np.arange(groups), np.arange(groups)]
        strongest = np.linalg.eigvalsh(covariances)[:, -1:]
        return modes, beams, (own > _WEAK_MODE * strongest).sum(1)

    modes, beams, ranks = source.context.once(
        ("beams", id(covariances), members, scheme.modes), make
    )
    if scheme.modes is None:
        source.found.notes.append(f"{label}: modes (L_g) = {modes}, chosen automatically.")
    if low := [
        f"group {group} has rank {rank}" for group, rank in enumerate(ranks) if rank < members
    ]:
        source.found.warnings.append(
            f"{label}: clear of the other groups, {', '.join(low)}. That is too few for {members} "
            "users, so expect an error floor. Spread the groups apart, or use fewer users."
        )
    return beams


@_block.register
def _hybrid_thp(scheme: settings.HybridThp, key: keys.Key, setup: PrecoderSetup) -> Precoding:
    return designs.Hybrid(
        designs.Thp("decentralized", scheme.power), _beams(scheme, key[-1], setup)
    )


@_block.register
def _pgp_rzf(scheme: settings.PgpRzf, key: keys.Key, setup: PrecoderSetup) -> Precoding:
    inner = designs.Rzf("total", _regularization(scheme, key, setup), scheme.robust)
    return designs.Hybrid(inner, _beams(scheme, key[-1], setup))


def _coordinated(scheme: settings.Coordinated, inner: Precoding, decentralized: bool) -> Precoding:
    limits = scheme.tolerance, scheme.max_iterations
    return designs.Coordinated(inner, *limits, scheme.update, decentralized)


@_block.register
def _coordinated_thp(
    scheme: settings.CoordinatedThp, key: keys.Key, setup: PrecoderSetup
) -> Precoding:
    structure = _STRUCTURES[scheme.type]
    return _coordinated(scheme, designs.Thp(structure, scheme.power), structure == "decentralized")


@_block.register
def _coordinated_zf(
    scheme: settings.CoordinatedZf, key: keys.Key, setup: PrecoderSetup
) -> Precoding:
    return _coordinated(scheme, designs.ZeroForcing(scheme.normalize), decentralized=False)


def _largest_order(key: keys.Key, setup: PrecoderSetup) -> int:
    """The largest order of the whole sweep, so that all its orders share one program."""
    context = setup.source.context

    def orders() -> int:
        tables = (point.table() for point in context.scenario.points())
        found = (keys.lookup(table, (*key, "order")) for table in tables)
        return max((order for order in found if isinstance(order, int)), default=0)

    return context.once((key, context.scenario.to_toml()), orders)


def _lags(scheme: settings.Recursive, setup: PrecoderSetup) -> tuple[int, ...] | None:
    if (band := setup.band) is None:
        return None
    reach = band.delays[-1] if scheme.taps is None and band.delays else scheme.taps
    if not isinstance(reach, int) or 2 * reach + 1 > band.grid.fft_size:
        return None
    return tuple(range(-reach, reach + 1))


@_block.register
def _polynomial(scheme: settings.Polynomial, key: keys.Key, setup: PrecoderSetup) -> Precoding:
    setup.note_spare_antennas(key)
    source = setup.source
    most = max(scheme.order, _largest_order(key, setup))
    across = None if setup.on_chains else source.covariances(1)
    error = float(np.mean(source.channel.error_variance))
    rule = published_step(None if across is None else across[0], error)
    steps = np.array(scheme.step_size or (rule,))
    tracking = rule if len(steps) > 1 else None
    steps = np.pad(steps, (0, most + 1 - len(steps))) if len(steps) > 1 else steps
    source.found.tunables[*key, "step_size"] = Tunable(steps, lambda: rule)
    if not isinstance(scheme, settings.Recursive):
        return Recursive(steps, scheme.order, tracking, most, 1, None, False)
    restart = 1 if setup.times == 1 else scheme.restart and min(scheme.restart, setup.times)
    tracking = scheme.tracking_step_size or tracking
    if restart != 1:
        start = np.array(tracking or steps[0])
        source.found.tunables[*key, "tracking_step_size"] = Tunable(start, lambda: rule)
    lags = _lags(scheme, setup)
    exact = scheme.start == "zf"
    return Recursive(steps, scheme.order, tracking, most, restart, lags, exact)
