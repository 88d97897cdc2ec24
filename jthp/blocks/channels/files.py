"""Opens a scenario's channel file, and gives notes and warnings on how it was read."""

from collections.abc import Iterator

from jthp.blocks.context import Context, Findings
from jthp.channel_files.draws import Draws
from jthp.channel_files.estimates import WithEstimates
from jthp.channel_files.pool import Pool
from jthp.channel_files.selection import chosen
from jthp.errors import InputError
from jthp.scenario import channels
from jthp.scenario.channels import Size
from jthp.scenario.ofdm import Ofdm
from jthp.scenario.study import Simulation

_READING = sorted(channels.File.model_fields.keys() - channels.Channel.model_fields.keys())


def _opened(settings: channels.File, kept: tuple[str, ...], context: Context) -> Draws | Pool:
    reading = tuple(value for name, value in settings if name in _READING)
    kind = Pool if settings.pick else Draws
    return context.once((reading, kept), lambda: kind(settings, context.channel, kept))


def contents(draws: Draws | Pool) -> Draws:
    """The file's own `Draws`. For a `Pool`, those are the users that it picks from."""
    return draws.users if isinstance(draws, Pool) else draws


def _with_newcomers(
    settings: channels.File, arrivals: int, kept: tuple[str, ...], context: Context
) -> channels.File:
    """Select the users at the start, followed by as many of the file's others as may arrive."""
    if settings.pick:
        return settings.model_copy(update={"pick": settings.pick + arrivals})
    stored = _opened(settings.model_copy(update={"users": None}), kept, context).size.users
    first = chosen(settings.users or max(stored - arrivals, 1), stored, "users")
    others = sorted(set(range(stored)) - set(first), key=lambda user: (user - first[-1]) % stored)
    if len(others) < arrivals:
        raise InputError(
            f"traffic.arrivals: up to {arrivals} users may arrive, but after the {len(first)} at "
            f"the start the channel has only {len(others)} more; let fewer arrive, or start with "
            "fewer in channel.users"
        )
    return settings.model_copy(update={"users": (*first, *others[:arrivals])})


def _about_size(draws: Draws | Pool, arrivals: int) -> Iterator[str]:
    size = draws.size
    count = len(draws.counts if isinstance(draws, Pool) else draws)
    users = draws.users.by_draw.shape[1] if isinstance(draws, Pool) else size.users
    antennas = f" with {size.rx} antennas each" if size.rx > 1 else ""
    yield (
        f"The channel has {count:,} draw{'s' * (count > 1)} of {users:,} users"
        f"{antennas} and {size.antennas} transmit antennas, at mean power {draws.power:.3g}."
    )
    if isinstance(draws, Pool):
        yield (
            f"Each trial picks {size.users} of the {draws.counts.mean():,.0f} users that are not "
            "zero. Intervals are over these picks, and say nothing of other users."
        )
    if arrivals:
        yield f"The first {size.users - arrivals} users are there at the start; the others arrive."


def _notes(draws: Draws | Pool) -> Iterator[str]:
    yield from contents(draws).notes
    if contents(draws).is_real:
        yield (
            'The channel is real. If its parts are stored apart, name the axis "part", or set '
            "real and imag. If they alternate, give shape a last axis of 2 for them."
        )
    if draws.zero_share:
        yield (
            "A draw with a user whose channel is zero is an outage. channel.pick makes groups of "
            "the other users; channel.users, subcarriers and draws select."
        )
    alike = " and ".join(f"{name}s" for name in draws.neighbours)
    if draws.in_runs:
        yield (
            f"All {alike} come from a single independent draw. Intervals are over {draws.units} "
            "runs of neighbours, and say nothing of other draws."
        )
    elif draws.units < len(draws):
        yield (
            f"Neighbouring {alike} are alike, so intervals are over the {draws.units:,} "
            "independent draws."
        )


def _warnings(draws: Draws) -> Iterator[str]:
    yield from (*draws.warnings, *draws.survey.warnings(draws.is_real))
    size = draws.size
    if 1 < len(draws) < 1024 < size.antennas:
        yield (
            f"The channel has {size.antennas:,} antennas but only {len(draws):,} draws. "
            "Check the order of channel.axes."
        )
    if size.rx > size.antennas:
        yield (
            f"Each user has {size.rx} antennas, and the base station only {size.antennas}. If the "
            'file is of an uplink, its receiver is the base station: name that axis "antenna".'
        )
    if not draws.spool.usable:
        yield (
            "The temporary folder has no room for a copy of the selected draws, so they are read "
            "one by one, which may be slow. Set TMPDIR to a larger folder."
        )


def _without_guards(point: Ofdm, draws: Draws) -> tuple[int, ...] | None:
    """The subcarriers to use, without the guards; or None if all are used.

    Subcarriers that are zero are always left out. Faint ones are left out too if the number that
    remains is the scenario's `subcarriers`.
    """
    used = draws.survey.carrying()
    used = used if len(used) == point.subcarriers else draws.survey.carrying(exactly=True)
    return tuple(used.tolist()) if len(used) < len(draws.survey.subcarriers) else None


def read(
    point: Simulation, context: Context, found: Findings, kept: tuple[str, ...], arrivals: int
) -> tuple[Draws | Pool, Size]:
    """Read the channel file, and return its draws and the channel's size before any arrival.

    `kept` names the axes, of "time" and "subcarrier", that stay inside each draw.
    """

    def report(share: float) -> None:
        context.display.advance(share, "reading the channel")

    def scanned(settings: channels.File) -> tuple[Draws | Pool, Size]:
        draws = _opened(settings, kept, context)
        point.fit(size := draws.size._replace(users=draws.size.users - arrivals))
        context.once(id(draws), lambda: draws.scan(report))
        return draws, size

    settings = point.channel
    if arrivals:
        settings = _with_newcomers(settings, arrivals, kept, context)
    draws, size = scanned(settings)
    if isinstance(point, Ofdm) and (used := _without_guards(point, contents(draws))):
        nulls = draws.lengths["subcarrier"] - len(used)
        found.notes.append(f"{nulls} null subcarriers were left out, and {len(used)} are used.")
        draws, size = scanned(settings.model_copy(update={"subcarriers": used}))
    found.notes += [*_about_size(draws, arrivals), *_notes(draws)]
    found.warnings += _warnings(contents(draws))
    return draws, size


def read_estimates(draws: Draws | Pool, name: str, context: Context) -> WithEstimates:
    """The draws with their estimates: the caller's array, or the file's variable of this name."""
    settings, kept, by_user = contents(draws).selection
    passed = context.code.get(("channel", "estimate"))
    if passed is None and (name == "custom" or not settings.path):
        context.supplied(("channel", "estimate"))
    changes = {"variable": name, "real": None, "imag": None} if passed is None else {"path": None}

    def read() -> WithEstimates:
        try:
            stored = Draws(settings.model_copy(update=changes), passed, kept, by_user, "the array")
            return WithEstimates(draws, stored)
        except InputError as error:
            text = str(error).replace("channel.variable", "channel.estimate")
            is_named = text.startswith("channel.estimate")
            raise InputError(text if is_named else f"channel.estimate: {text}") from None

    return context.once((id(draws), name), read)
