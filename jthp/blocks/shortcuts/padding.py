"""Lets the sizes of a sweep share a program, by adding users and antennas without a channel."""

from jthp.blocks.context import Context
from jthp.scenario.channels import Size
from jthp.scenario.link import Link

_COMPILING_SECONDS = 2.0
"""A size is padded if that adds less work than this, which one more program would cost."""
_SECONDS_PER_VALUE = 2e-9


def has_span(size: Size) -> bool:
    return size.users * size.rx <= size.antennas


def padded_sizes(point: Link, context: Context, white: bool) -> dict[Size, Size]:
    """For each size of the sweep that shares its program with another, the size of that program.

    The cost of a `white` channel, which is drawn as its factor, does not depend on the antennas.
    """
    stop = point.stop
    repeats = len(point.snr_axis[1]) * len(point.schemes)
    trials = stop.trials or (10**6 if stop.rel_error or stop.seconds else 1000)

    def seconds(size: Size) -> float:
        rows = size.users * size.rx
        factorizing = 0 if white else size.antennas * (1 + rows / 16)
        return trials * rows * (repeats * (point.symbols + rows) + factorizing) * _SECONDS_PER_VALUE

    def fits(size: Size, host: Size) -> bool:
        room = host.rx == size.rx and (white or host.antennas >= size.antennas)
        return room and seconds(host) - seconds(size) < _COMPILING_SECONDS

    sizes = {each.channel.size for each in context.scenario.points()}
    classes: dict[Size, list[Size]] = {}
    for size in sorted(filter(has_span, filter(None, sizes)), reverse=True):
        host = min((host for host in classes if fits(size, host)), default=size)
        classes.setdefault(host, []).append(size)
    return {
        size: host
        for host, members in classes.items()
        for size in members
        if len({each.users if white else each for each in members}) > 1
    }
