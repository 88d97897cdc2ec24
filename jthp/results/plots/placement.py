"""The map of a network's first placement: its sites, its users, and who serves whom."""

import json

import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from jthp.errors import InputError
from jthp.results.layout import PLACEMENT
from jthp.results.plots import style

NAME = "map"


def _links(users: np.ndarray, sites: np.ndarray, side: float | None) -> np.ndarray:
    """The lines between pairs. One that wraps round is drawn from both its ends."""
    offsets = sites - users
    offsets -= side * np.round(offsets / side) if side else 0
    wrapped = abs(users + offsets - sites).max(1) > 0.5
    return np.r_[
        np.stack([users, users + offsets], 1), np.stack([sites - offsets, sites], 1)[wrapped]
    ]


def figure(results: xr.Dataset) -> Figure:
    """Each user is joined to its sites. User 0's cluster, and those on its pilot, stand out."""
    if PLACEMENT not in results.attrs:
        raise InputError('a map is for the kind "network", and needs positions, not only gains')
    placement = json.loads(results.attrs[PLACEMENT])
    sites, users, pilots = (np.array(placement[name]) for name in ("sites", "users", "pilots"))
    pairs = np.array([(k, site) for k, own in enumerate(placement["clusters"]) for site in own])
    side = placement["side"]
    with style.journal():
        plot = style.Plot(figsize=(style.WIDTHS["one-column"], 3.9), layout="constrained")
        axes = plot.subplots()
        style.settle(axes)
        first, second = style.colours()[:2]
        if len(pairs) > 2 * len(users):  # all those lines would hide everything
            pairs = pairs[pairs[:, 0] == 0]
        label = "Serves user 0" if not pairs[:, 0].any() else "Serves"
        lines = _links(users[pairs[:, 0]], sites[pairs[:, 1]], side)
        axes.add_collection(LineCollection(list(lines), colors="0.6", lw=0.5, label=label))
        axes.plot(*sites.T, "^", color="0.2", ms=3, label="Site")
        shares = pilots == pilots[0]
        axes.plot(*users[~shares].T, "o", color=first, ms=2.5, label="User")
        axes.plot(*users[shares].T, "s", color=second, ms=3.5, label="On user 0's pilot")
        axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
        axes.grid(False)
        if side:
            axes.set(xlim=(0, side), ylim=(0, side))
        plot.legend(loc="outside lower center", ncols=2, frameon=False)
    return plot
