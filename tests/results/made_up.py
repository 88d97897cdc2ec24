"""Results with chosen values, and the legend of their plot."""

import numpy as np
import xarray as xr


def results(values, scenario="", name="ber", spread=0.05, theory=None, **coords):
    """`values` has one axis for each of `coords`, in which `__` stands for a dot."""
    coords = {dim.replace("__", "."): list(each) for dim, each in coords.items()}
    variables = {}
    for metric, value in {name: values, "bound": theory}.items():
        if value is not None:
            value, dims = np.asarray(value, float), list(coords)
            attrs = {"long_name": "Bit error rate" if metric == name else "Bound", "scale": "log"}
            attrs |= {"tabled": 1, "plotted": 1, "beside": "" if metric == name else name}
            variables |= {
                metric: (dims, value, attrs),
                f"{metric}_low": (dims, value * (1 - spread)),
                f"{metric}_high": (dims, np.where(value > 0, value * (1 + spread), 3e-3)),
                f"{metric}_trials": (dims, np.full(value.shape, 1000)),
                f"{metric}_status": (dims, np.where(value > 0, "ok", "no-errors").astype(object)),
            }
    return xr.Dataset(variables, coords, {"plot_x": "", "scenario": scenario, "notes": ""})


def legend_of(figure):
    return figure.legends[0] if figure.legends else figure.axes[0].get_legend()


def entries(figure):
    return [text.get_text() for text in legend_of(figure).get_texts()]
