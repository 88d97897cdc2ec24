"""A link's independent draws of the channel and its estimate."""

from jax import Array

from jthp.blocks.channels.channel import Channel
from jthp.blocks.channels.csi import Snapshot
from jthp.blocks.downlink import Downlink
from jthp.blocks.shortcuts import span
from jthp_kernels import random
from jthp_kernels.pytree import pytree


@pytree
class Snapshots:
    channel: Channel

    def streams(self, streams: tuple[int, ...]) -> tuple[int, ...]:
        """The streams of each user in a snapshot, given those of the scenario's users."""
        return streams

    def take(self, key: Array, draw: Array | None, downlink: Downlink) -> Snapshot:
        """Draw the channel, or take a file's `draw`, and add the estimation error."""
        channel_key, error_key, design_key = random.streams(key, 3)
        channel = self.channel
        state = channel.init(channel_key, draw)
        h = channel.matrix(state)
        estimate = channel.estimate(error_key, state, channel.draw_error(error_key, state))
        error = channel.estimator.variance_in(state) if channel.estimator else 0.0
        csi = downlink.csi(design_key, estimate, channel.amplitude(state), error)
        return span.offered(Snapshot(csi, h, exact=channel.estimator is None))
