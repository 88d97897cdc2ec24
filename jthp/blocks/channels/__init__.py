"""The first two stages of the signal path: the true channel, and the transmitter's estimate."""
