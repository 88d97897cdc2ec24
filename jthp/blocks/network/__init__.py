"""The stages of a network of many sites: its channel, its precoders and its power rules."""
