"""The one-ring covariance of a uniform linear array (Zarei et al., (2)), on the host."""

from typing import Literal

import numpy as np
import scipy


def covariance(
    antennas: int,
    centre: float,
    spread: float,
    spacing: float = 0.5,
    phase: Literal["physical", "linear"] = "physical",
) -> np.ndarray:
    """The mean of `hᴴ h` for paths uniform within `centre ± spread` radians of broadside.

    `spacing` is in wavelengths. The phase across the array follows sin θ if `"physical"`, and θ
    itself if `"linear"`: no array does that, but it keeps the paper's groups apart.
    """
    turns = 2 * spread * spacing * antennas
    nodes, weights = scipy.special.roots_legendre(32 + int(4 * turns))
    angles = centre + spread * nodes
    frequency = spacing * (np.sin(angles) if phase == "physical" else angles)
    column = np.exp(2j * np.pi * np.outer(np.arange(antennas), frequency)) @ weights / 2
    return scipy.linalg.toeplitz(column)
