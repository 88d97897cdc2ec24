"""What a kind tells its precoders while they are built."""

from dataclasses import dataclass, replace

from jthp.blocks.channels.csi import Band
from jthp.blocks.channels.setup import ChannelSetup
from jthp.scenario import keys


@dataclass(frozen=True)
class PrecoderSetup:
    source: ChannelSetup
    streams: tuple[int, ...]
    """The number of streams of the user in each place."""
    times: int = 1
    """The blocks, slots or frames through which a precoder may carry its memory."""
    counts: tuple[int, ...] | None = None
    """Each number of users that may be present, where users come and go."""
    band: Band | None = None
    linear: bool = False
    """Whether the receivers can follow only a linear precoder."""
    on_chains: bool = False
    """Whether the precoder has one radio chain for each stream, in place of the antennas."""

    @property
    def antennas(self) -> int:
        """The columns of the channel that the precoder sees."""
        return sum(self.streams) if self.on_chains else self.source.size.antennas

    def among(self, users: int) -> "PrecoderSetup":
        """The same setup for at most so many of the users."""
        counts = self.counts and tuple(sorted({min(count, users) for count in self.counts}))
        return replace(self, streams=self.streams[:users], counts=counts)

    def note_spare_antennas(self, key: keys.Key) -> None:
        if min(self.streams) < self.source.size.rx:
            self.source.found.notes.append(
                f"{key[-1]} is not coordinated: each user listens on its first antennas only."
            )
