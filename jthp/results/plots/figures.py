"""One metric as a figure, and the figures of a results folder."""

import math
import warnings
from collections.abc import Mapping
from functools import partial
from typing import IO, Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jthp.errors import InputError
from jthp.results.folder import Writer
from jthp.results.layout import (
    PLACEMENT,
    ebn0_bits,
    main_metric,
    plotted,
    stored_scenario,
    unfair_schemes,
    with_parts,
)
from jthp.results.plots import curves, legend, placement, scales, style
from jthp.results.plots.labels import Labels, fitted, is_wider
from jthp.results.plots.roles import arranged
from jthp.scenario import plot as settings

_HOLLOW = "Uncertain value"
_DISTINCT_WITHOUT_DASHES = 5


class _Drawing:
    """A metric's panels, before they are on any axes."""

    def __init__(self, results: xr.Dataset, name: str, options: settings.Plot) -> None:
        self.results, self.roles = arranged(with_parts(results, name), name, options)
        self._name = name
        self._options = options
        self._labels = Labels(options.names, ebn0_bits(results))
        self._logarithmic = results[name].attrs["scale"] == "log"
        self.panels: list[tuple[str, list[curves.Curve], list[curves.Theory]]] = []
        for place in np.ndindex(*(self.results.sizes[dim] for dim in self.roles.panels)):
            where = dict(zip(self.roles.panels, place, strict=True))
            data = self.results.isel(where)
            own = list(curves.curves(data, name, self.roles))
            beside = curves.theories(data, name, self.roles, own) if options.theory != "off" else ()
            title = ", ".join(self._label(dim, index) for dim, index in where.items())
            self.panels.append((title, own, list(beside)))
        self.panels = [p for p in self.panels if any(c.drawn.any() for c in p[1])] or self.panels[
            :1
        ]
        self._curves = [curve for _, own, _ in self.panels for curve in own]
        self._theories = [theory for *_, beside in self.panels for theory in beside]
        self._hollow = False
        self._unfair = unfair_schemes(self.results, [name])
        self.x_title = self._labels.title(self.roles.x)
        if name == "spectral_efficiency_cdf" and self.roles.x == "rate":
            self.x_title = self._labels.own("rate") or "Spectral efficiency (bit/s/Hz)"
        self.y_title = self._labels.own(name) or results[name].attrs["long_name"]

    def _label(self, axis: Any, index: int) -> str:
        return self._labels.value(axis, self.results[axis].values.ravel()[index])

    def _legend_label(self, axis: Any, index: int) -> str:
        """A value's label, and for a scheme why it is no fair comparison, if so."""
        label = self._label(axis, index)
        reason = axis == "scheme" and self._unfair.get(self.results[axis].values.ravel()[index])
        return f"{label} ({reason})" if reason else label

    def _look(self, colour: int, line: int) -> dict[str, Any]:
        count = self.results.sizes.get(self.roles.colour, 1)
        many = count > _DISTINCT_WITHOUT_DASHES and not self._theories
        return curves.look(colour, line if self.roles.line else None, many)

    def draw(self, axes: Axes, number: int) -> None:
        title, own, theories = self.panels[number]
        x = self.roles.x
        options = self._options
        beside = [theory.value for theory in self._theories]
        limits = scales.y_limits(self._name, self._logarithmic, self._curves, beside)
        if axes.has_data():
            limits = min(limits[0], *axes.get_ylim()), max(limits[1], *axes.get_ylim())
        if options.y_limits and self._logarithmic and min(options.y_limits) <= 0:
            raise InputError(
                f"plot.y_limits: {self._name} has a logarithmic axis; give limits above 0"
            )
        before = axes.get_xlim() if axes.has_data() else ()
        scales.scale_y(axes, self._logarithmic, options.y_limits or limits)
        scales.scale_x(axes, x, self.results[x].values, self._labels)
        across = *(scales.x_limits(x, self._curves) or axes.get_xlim()), *before
        axes.set_xlim(options.x_limits or (min(across), max(across)))
        apart = x == "user" or self.results[x].dtype.kind not in "iuf"
        for place, curve in enumerate(own, 1):
            look = self._look(curve.colour, curve.line)
            self._hollow |= curves.draw(axes, curve, own[place:], look, options.bands, apart)
        for theory in theories:
            tied = theory.own and options.theory == "tied"
            curves.draw_theory(axes, theory, self._look(theory.beside.colour, 0) if tied else None)
        if title:
            axes.set_title(title)

    def _key(self, label: str, members: list[curves.Curve], **look: Any) -> legend.Entries:
        if members and all(curve.excuse for curve in members):
            bound = members[0].excuse == "no errors"
            label += f" ({members[0].excuse}{': upper bound' * bound})"
            look |= {"linestyle": "", "marker": mpl.markers.CARETDOWN} if bound else {}
        return [(label, Line2D([], [], **look))] if members else []

    def entries(self) -> legend.Entries:
        """The legend's entries: colours, then lines, then theory, then hollow markers."""
        if self._options.legend == "off":
            return []
        roles = self.roles
        entries = []
        alone = "scheme" in self.results.coords and roles.x != "scheme"
        named = roles.colour or ("scheme" if alone else None)
        for k in range(self.results[named].size) if named else ():
            members = [curve for curve in self._curves if curve.colour == k]
            entries += self._key(self._legend_label(named, k), members, **self._look(k, 0))
        for k in range(self.results.sizes.get(roles.line, 0)):
            members = [c for c in self._curves if c.line == k]
            dashes = self._look(0, k)["linestyle"]
            entries += self._key(
                self._legend_label(roles.line, k), members, color="0.25", linestyle=dashes
            )
        if "scheme" not in (named, roles.line):
            for label, reason in self._unfair.items():
                text = ": ".join(filter(None, [self._labels.value("scheme", label), reason]))
                entries.append((text, Line2D([], [], linestyle="")))
        if self._theories and not roles.line:
            entries.append(("Simulation", Line2D([], [], color="0.25", marker="o")))
        for name, dashes in {theory.name: theory.dashes for theory in self._theories}.items():
            label = self._labels.own(name) or self.results[name].attrs["long_name"]
            entries.append((label, Line2D([], [], color="0.25", linestyle=dashes)))
        if self._hollow:
            entries.append((_HOLLOW, Line2D([], [], color="0.25", marker="o", mfc="white", ls="")))
        if any("not-reached" in curve.status for curve in self._curves):
            mark = Line2D([], [], color="0.25", **curves.NOT_REACHED)
            entries.append(("Not reached", mark))
        return entries


def _grid(panels: int, size: Any) -> tuple[int, int, tuple[float, float] | None, float]:
    """Rows and columns; the size in inches if the user has fixed it; and the width."""
    fixed = size if isinstance(size, tuple) else None
    if size is None and style.is_users("figure.figsize"):
        fixed = tuple(mpl.rcParams["figure.figsize"])
    width = (
        fixed[0] if fixed else style.WIDTHS[size or ("one-column" if panels <= 4 else "two-column")]
    )
    columns = 2 if panels == 4 else min(panels, 3) if width > 5 else 1 + (panels > 4)
    return math.ceil(panels / columns), columns, fixed, width


def _on_new_figure(drawing: _Drawing, options: settings.Plot) -> Figure:
    count = len(drawing.panels)
    rows, columns, fixed, width = _grid(count, options.size)
    height = (
        min(0.62 * width, 3.4)
        if count == 1
        else rows * (min(0.8 * width / columns, 1.45 + 0.6 * (width > 5)) + 0.1)
    )
    plot = style.Plot(figsize=fixed or (width, height + 0.45), layout="constrained")
    grid = plot.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    too_wide = any(is_wider(title, (width - 0.7) / columns) for title, *_ in drawing.panels)
    for number, axes in enumerate(grid[:count]):
        style.settle(axes)
        drawing.draw(axes, number)
        if too_wide:
            axes.set_title(axes.get_title().replace(", ", ",\n"))
        if number + columns >= count:
            axes.set_xlabel(drawing.x_title)
            axes.tick_params(labelbottom=True)
    for axes in grid[count:]:
        axes.remove()
    title = fitted(drawing.y_title, plot.get_figheight() - 0.45)
    plot.supylabel(title, ma="center") if rows > 1 else grid[0].set_ylabel(title)
    if entries := drawing.entries():
        place = "outside" if count > 1 and options.legend == "auto" else options.legend
        if place == "auto":
            plot.get_layout_engine().execute(plot)  # type: ignore[union-attr]
        if not legend.inside(grid[0], entries, place):
            added = legend.outside(plot, entries)
            plot.set_figheight(plot.get_figheight() + (0 if fixed else added + 0.05))
    return plot


def _on_given_axes(drawing: _Drawing, axes: Axes, place: str) -> Figure:
    if len(drawing.panels) > 1:
        raise InputError(
            f"ax holds one panel, and {drawing.roles.panels[0]} needs several; "
            "select one of its values, or give it as colour= or line="
        )
    earlier = axes.get_legend()
    entries: Any = earlier and zip(earlier.get_texts(), earlier.legend_handles, strict=True)
    entries = {text.get_text(): handle for text, handle in entries or ()}
    entries |= {
        label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    drawing.draw(axes, 0)
    axes.set(
        xlabel=drawing.x_title, ylabel=fitted(drawing.y_title, axes.bbox.height / axes.figure.dpi)
    )
    entries = list((entries | dict(drawing.entries())).items())
    whole = axes.figure.figure
    if engine := whole.get_layout_engine():
        engine.execute(whole)  # the legend's place depends on the final size of the axes
    with mpl.rc_context({} if style.is_users("legend.fontsize") else {"legend.fontsize": "small"}):
        if entries and place != "off" and not legend.inside(axes, entries, place):
            legend.outside(axes, entries)
    return whole


def figure(
    results: xr.Dataset,
    name: str | None = None,
    changes: Mapping[str, Any] | None = None,
    axes: Axes | None = None,
) -> Figure:
    """A metric against one axis. `changes` override the `[plot]` of the results' scenario."""
    if name == placement.NAME and name not in results:
        return placement.figure(results)
    name = main_metric(results, name)
    stored = stored_scenario(results).get("plot", {})
    own = {key: value for key, value in stored.items() if key != "x"}  # `plot_x` is a preference
    if name != plotted(results)[0]:
        own = {key: value for key, value in own.items() if not key.endswith("_limits")}
    options = settings.checked(own, changes or {}, map(str, results.coords))
    drawing = _Drawing(results, name, options)
    if axes is not None:
        return _on_given_axes(drawing, axes, options.legend)
    with style.journal(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph ")  # saving or showing it warns again
        return _on_new_figure(drawing, options)


def files(name: str, plot: Figure) -> dict[str, Writer]:
    def write(file: IO[bytes], suffix: str) -> None:
        style.save(plot, file, suffix)
        plot.set_layout_engine(None)  # laid out once is enough for every format

    return {f"{name}.{suffix}": partial(write, suffix=suffix) for suffix in ("png", "pdf")}


def writers(
    results: xr.Dataset, metric: str | None = None, changes: Mapping[str, Any] | None = None
) -> dict[str, Writer]:
    """A function that writes each plot file of a results folder, by the file's name."""
    names = [metric] if metric else plotted(results)
    x = (changes or {}).get("x")
    names = [name for name in names if name in results and x in results[name].dims] or names
    names += [placement.NAME] * (PLACEMENT in results.attrs and not metric)
    each = (files(name, figure(results, name, changes)) for name in names)
    return {file: writer for writers in each for file, writer in writers.items()}
