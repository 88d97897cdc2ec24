"""A legend in a corner that is free of data, or else outside the axes."""

import math
from collections.abc import Iterator
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.transforms import Bbox

Entries = list[tuple[str, Line2D]]
_PLACES: Any = (
    "lower left",
    "upper right",
    "lower right",
    "upper left",
    "center right",
    "center left",
)


def _made(owner: Axes | Figure, entries: Entries, **options: Any) -> Legend:
    legend = owner.legend([handle for _, handle in entries], ["x"] * len(entries), **options)
    for text, (label, _) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(label)  # `legend` would drop one that starts with _
    return legend


def _outlines(axes: Axes) -> Iterator[Path]:
    """The outlines of the lines and the bands, in pixels."""
    paths = [(line.get_transform(), line.get_path()) for line in axes.lines]
    paths += [(axes.transData, path) for band in axes.collections for path in band.get_paths()]
    return (transform.transform_path(path) for transform, path in paths if len(path))


def covers_data(axes: Axes, box: Bbox) -> bool:
    return any(
        path.intersects_bbox(box, filled=False) or box.count_contains(path.vertices)
        for path in _outlines(axes)
    )


def inside(axes: Axes, entries: Entries, asked: str = "auto") -> bool:
    """Put the legend where it was asked for, or in the first free place. Say if it is inside."""
    if asked != "auto":
        return asked != "outside" and bool(_made(axes, entries, loc=asked))
    legend = _made(axes, entries, loc=_PLACES[0])
    for place in _PLACES:
        legend.set_loc(place)
        box = legend.get_window_extent()
        fits = box.width < 0.95 * axes.bbox.width and box.height < 0.9 * axes.bbox.height
        if fits and not covers_data(axes, box.padded(0.04 * axes.figure.dpi)):
            return True
    legend.remove()
    return False


def outside(owner: Axes | Figure, entries: Entries) -> float:
    """Put the legend below our own figure, or above the caller's axes, in the columns that fit.

    Returns its height in inches.
    """
    where: dict[str, Any] = {"loc": "outside lower center"}
    if isinstance(owner, Axes):
        where = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0.2}
    size = mpl.font_manager.FontProperties(size=mpl.rcParams["legend.fontsize"]).get_size()
    pixels = owner.figure.dpi
    most = (
        owner.bbox.width / pixels * 72 / size / (3.5 + 0.5 * min(len(text) for text, _ in entries))
    )
    for columns in range(max(1, min(int(most), len(entries))), 0, -1):
        even = math.ceil(len(entries) / math.ceil(len(entries) / columns))
        if even == columns:
            legend = _made(owner, entries, ncols=columns, frameon=False, borderpad=0, **where)
            if legend.get_window_extent().width < 0.95 * owner.bbox.width or columns == 1:
                break
            legend.remove()
    return float(legend.get_window_extent().height / pixels)
