"""Closed forms and operation counts: as the papers give them, and as simulation bears out."""
