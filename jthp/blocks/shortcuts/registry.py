"""Which shortcuts each precoder may take. One that is not named here gets the plain path."""

from jthp.blocks.own.present_users import PresentUsersOnly
from jthp.blocks.own.signals import OwnFilters
from jthp.blocks.precoders import designs
from jthp.blocks.precoders.interface import Precoding
from jthp.blocks.precoders.recursive import Recursive
from jthp.blocks.precoders.selection import Selected
from jthp.blocks.shortcuts import Shortcut

_FILTERS = Shortcut.EFFECTIVE_CHANNEL
_IN_SPAN = _FILTERS | Shortcut.SPAN | Shortcut.PADDING


def taken_by(scheme: Precoding) -> Shortcut:
    match scheme:
        case designs.ZeroForcing() | designs.BlockDiagonal() | designs.Rzf(regularization=None):
            return _IN_SPAN | Shortcut.NULLING
        case designs.Thp(regularization=None) | designs.VectorPerturbation(regularization=None):
            return _IN_SPAN | Shortcut.NULLING | Shortcut.ORTHOGONAL
        case designs.Rzf() | designs.Thp() | designs.VectorPerturbation():
            return _IN_SPAN
        case designs.MatchedFilter() | designs.Wmmse() | Recursive(shareable=True):
            return _IN_SPAN
        case designs.PerAntennaZf():
            return _FILTERS | Shortcut.NULLING
        case designs.Hybrid() | Recursive() | OwnFilters():
            return _FILTERS
        case designs.WaterFilled() | designs.Coordinated() | Selected() | PresentUsersOnly():
            return taken_by(scheme.inner)
        case designs.SharedDesign():  # it is sent over other channels than it was designed for
            return taken_by(scheme.inner) & (_FILTERS | Shortcut.ORTHOGONAL)
    return Shortcut.NONE
