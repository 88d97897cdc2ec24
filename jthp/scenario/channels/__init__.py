"""The `[channel]` table."""

from jthp.scenario.channels.common import Channel, Custom, Size
from jthp.scenario.channels.files import File, Span
from jthp.scenario.channels.models import (
    Cdl,
    MmWave,
    Model,
    Multipath,
    OneRing,
    Rayleigh,
    check_groups,
)
from jthp.scenario.channels.motion import (
    Moving,
    MovingCdl,
    MovingCustom,
    MovingFile,
    MovingGaussian,
    MovingMmWave,
    MovingMultipath,
    MovingOneRing,
    MovingRayleigh,
    WidebandCdl,
    WidebandMultipath,
)
from jthp.scenario.channels.network import Network

__all__ = [
    "AnyChannel",
    "AnyMovingChannel",
    "AnyWidebandChannel",
    "Cdl",
    "Channel",
    "Custom",
    "File",
    "MmWave",
    "Model",
    "Moving",
    "MovingGaussian",
    "MovingMmWave",
    "MovingRayleigh",
    "Multipath",
    "Network",
    "OneRing",
    "Rayleigh",
    "Size",
    "Span",
    "check_groups",
]

AnyChannel = Rayleigh | MmWave | OneRing | Multipath | Cdl | Network | File | Custom
_MovingAlike = MovingRayleigh | MovingMmWave | MovingOneRing | MovingFile | MovingCustom
AnyMovingChannel = _MovingAlike | MovingMultipath | MovingCdl
AnyWidebandChannel = WidebandMultipath | WidebandCdl | _MovingAlike
