"""Users who arrive and leave, and the updates of the channel's LQ factors when they do."""
