"""Many sites that serve many users: their placement, their channels and their precoders.

The models are those of two books: Demir, Björnson and Sanguinetti, "Foundations of User-Centric
Cell-Free Massive MIMO", and Björnson, Hoydis and Sanguinetti, "Massive MIMO Networks". Gains are
divided by the noise power, and powers are in mW. A channel is `h[users, sites, antennas]`, and its
rows are the conjugates of the books' columns.
"""
