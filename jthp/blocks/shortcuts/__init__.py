"""Faster ways to the numbers of the plain signal path, each with the condition that it needs.

A precoder takes none unless `registry.py` grants it. `DRAWN_FACTOR` alone belongs to the channel,
and so serves every scheme. The tests hold each against the plain path.
"""

import enum


class Shortcut(enum.Flag):
    NONE = 0
    EFFECTIVE_CHANNEL = enum.auto()
    """Compute `(h w) v` for `h (w v)`. It needs a signal that jthp itself filters with `w`."""
    ORTHOGONAL = enum.auto()
    """Add up the streams' powers. It needs filters whose columns are orthogonal."""
    NULLING = enum.auto()
    """Receive the intended points and noise. It needs a design that leaves no interference, and an
    estimate that is exact."""
    SPAN = enum.auto()
    """Work in a basis of the users' span, in which the channel is square. It needs a design that
    sends within that span, and treats all bases alike."""
    PADDING = enum.auto()
    """Run small sizes of a sweep in a larger one's program. All its schemes must take `SPAN`."""
    DRAWN_FACTOR = enum.auto()
    """Draw the channel's factor `l` directly. It needs independent Gaussian entries."""
    ALL = EFFECTIVE_CHANNEL | ORTHOGONAL | NULLING | SPAN | PADDING | DRAWN_FACTOR
