"""Two-stage precoders for groups of users (Zarei et al., Sections II-B and III).

An inner precoder, made from the groups' covariances alone, keeps the groups apart. An outer one
per group, made from each draw, deals with the users inside it. The groups are of equal size,
and each is made of consecutive users.
The inner precoder is computed once, on the host in double precision.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Num

from jthp_kernels.planar import Planar, reciprocal, root, split
from jthp_kernels.precoders.precoder import DesignInfo, Precoder
from jthp_kernels.shapes import expect

_DESIGN_NOISE = 1e-3
"""The noise variance for which `best_modes` weighs leakage against gain."""


def most_modes(antennas: int, groups: int, group_size: int) -> int:
    """The most `modes` (Zarei et al.'s L_g) that leave each group a dimension for each user."""
    return (antennas - group_size) // (groups - 1) if groups > 1 else antennas


def inner_precoder(covariances: np.ndarray, group_size: int, modes: int) -> np.ndarray:
    """Find fixed beams that keep groups of users apart (Zarei et al., (5) and (6)), on the host.

    Args:
        covariances: The mean of `hᴴ h` for a user of each group, `[groups, antennas, antennas]`.
        group_size: The users of a group, which gets as many beams.
        modes: How many of the strongest eigenvectors of each group the other groups avoid.

    Returns:
        The beams `[groups, antennas, group_size]`, which are orthonormal within a group.
    """
    groups, antennas, _ = covariances.shape
    if modes > most_modes(antennas, groups, group_size):
        raise ValueError(f"avoiding {modes} modes per group leaves no room for {group_size} users")
    strongest = np.linalg.eigh(covariances)[1][:, :, ::-1][:, :, :modes]
    inner = []
    for group, covariance in enumerate(covariances):
        others = np.delete(strongest, group, axis=0).transpose(1, 0, 2).reshape(antennas, -1)
        free = np.linalg.qr(others, mode="complete")[0][:, others.shape[1] :]
        own = np.linalg.eigh(free.conj().T @ covariance @ free)[1][:, ::-1][:, :group_size]
        inner.append(free @ own)
    return np.stack(inner)


def mode_powers(covariances: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """The mean gain of each column of `inner`, as `[receiving group, sending group, column]`."""
    return np.stack([(inner.conj() * (each @ inner)).sum(1).real for each in covariances])


def best_modes(covariances: np.ndarray, group_size: int) -> int:
    """The `modes` with the best geometric mean of beam gain over leakage plus noise, at 30 dB."""
    groups, antennas, _ = covariances.shape
    if groups == 1:
        return 0

    def merit(modes: int) -> float:
        powers = mode_powers(covariances, inner_precoder(covariances, group_size, modes))
        own = np.maximum(powers[np.arange(groups), np.arange(groups)], 1e-300)
        leakage = np.maximum(powers.sum((1, 2)) - own.sum(1), 0) / (groups * group_size)
        return float(np.log(own / (leakage + _DESIGN_NOISE)[:, None]).mean())

    limit = most_modes(antennas, groups, group_size)
    return max(np.unique(np.linspace(0, limit, 33).round().astype(int)).tolist(), key=merit)


def design(
    h: Num[ArrayLike, "users antennas"],
    inner: Num[ArrayLike, "groups antennas group_size"],
    precode: Callable[[Array], Precoder],
) -> Precoder:
    """Design a precoder of two stages: fixed beams, and a design within each group of users.

    Args:
        h: The channel, `[users, antennas]`, with the users group by group.
        inner: The beams from `inner_precoder`. All groups get equal power.
        precode: The design for one group's square channel through its beams. Decentralised THP
            gives hybrid linear/THP, and RZF gives per-group processing.
    """
    groups, antennas, size = jnp.shape(inner)
    expect("h", h, users=groups * size, antennas=antennas)
    users = groups * size
    beams = split(inner)
    outer = jax.vmap(precode)((split(h).reshape(groups, size, antennas) @ beams).join())
    columns = (beams @ split(outer.feedforward)).map(lambda part: part.swapaxes(0, 1))

    level = reciprocal(root((outer.gain != 0).any(1).sum(dtype=columns.real.dtype)))

    def block_diagonal(blocks: Array) -> Array:
        if blocks.ndim == 2:  # each block is only its diagonal
            return blocks.reshape(users)
        spread: Planar = split(blocks)[:, :, None, :] * np.eye(groups, dtype=bool)[:, None, :, None]
        return spread.reshape(users, users).join()

    return Precoder(
        feedforward=(columns.reshape(antennas, users) * level).join(),
        gain=outer.gain.reshape(users) * level,
        served=jnp.all(outer.served),
        feedback=jax.tree.map(block_diagonal, outer.feedback),
        period=outer.period,
        info=DesignInfo(
            covariance=jax.tree.map(block_diagonal, outer.info.covariance),
            condition=jax.tree.map(jnp.max, outer.info.condition),
        ),
    )
