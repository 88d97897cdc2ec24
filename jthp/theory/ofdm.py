"""The precoder errors of Liu et al., Section IV."""

import numpy as np


def order_mse(eigenvalues: np.ndarray, step_sizes: np.ndarray, antennas: int) -> np.ndarray:
    """(15), for any schedule of steps. The last axis of `eigenvalues` is one draw's."""
    left = np.prod(1 - eigenvalues[..., None] * step_sizes, axis=-1)
    return (left**2 / eigenvalues).sum(-1) / antennas


def sample_eigenvalues(users: int, strengths: np.ndarray) -> np.ndarray:
    """Of `h hᴴ / M` in many draws. `strengths` are those of the antennas' correlation."""
    draws = int(np.clip(4e6 // (users * len(strengths)), 4, 4000))
    white = np.random.default_rng(0).normal(size=(draws, users, len(strengths), 2)).view(complex)
    h = white[..., 0] * np.sqrt(np.maximum(strengths, 0) / (2 * len(strengths)))
    return np.maximum(np.linalg.eigvalsh(h @ h.conj().swapaxes(1, 2)), 1e-15)


def tracking_mse(blocks: np.ndarray, load: float, doppler: float) -> np.ndarray:
    """(18). `load` is users over antennas, and `doppler` the shift times the block's duration."""
    return 2 * (np.pi * doppler) ** 2 / load * (1 - (1 - load) ** blocks) ** 2


def tracking_mse_large(blocks: np.ndarray, load: float, doppler: float) -> np.ndarray:
    """(19), the limit of (18) for many antennas."""
    return 2 * (np.pi * doppler * blocks) ** 2 * load


def estimation_mse(load: float, csi_error: float) -> float:
    """(24)."""
    return load * csi_error / (1 + csi_error)
