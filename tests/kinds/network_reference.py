"""A network in float64, as the books write it: with columns, and one inverse for each user."""

import numpy as np


def covariance(antennas, azimuth, elevation, spread):
    """The exact local scattering model, by Gauss-Hermite quadrature over both angles."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    lags = np.arange(antennas) - np.arange(antennas)[:, None]
    across = np.outer(np.sin(azimuth + spread * nodes), np.cos(elevation + spread * nodes))
    waves = np.exp(1j * np.pi * lags[..., None, None] * across)
    return waves @ weights @ weights / weights.sum() ** 2


def errors(covariances, pilots, energy):
    """For `covariances[users, sites, n, n]`, those of the estimates' errors."""
    shared = pilots[:, None] == pilots
    psi = energy * np.einsum("ki,ilmn->klmn", shared, covariances) + np.eye(covariances.shape[-1])
    return covariances - energy * covariances @ np.linalg.solve(psi, covariances)


def directions(name, estimates, errors, clusters, power):
    """The columns `[users, sites, n]` for one draw's `estimates`, in the same shape."""
    users, _, antennas = estimates.shape
    v = np.zeros_like(estimates)
    for k in range(users):
        own = np.flatnonzero(clusters[k])
        for group in [own] if name.startswith("p-") else own[:, None]:
            among = clusters[:, group].any(1) | (name == "m-mmse")
            h = estimates[:, group].reshape(users, -1)
            matrix = np.eye(h.shape[1]) + (name != "mr") * power * h[among].T @ h[among].conj()
            for place, site in enumerate(group if name.endswith("mmse") else ()):
                block = slice(place * antennas, (place + 1) * antennas)
                matrix[block, block] += power * errors[among, site].sum(0)
            v[k, group] = np.linalg.solve(matrix, h[k]).reshape(-1, antennas)
    return v


def beams(name, v, gains, clusters, budget, in_cells):
    """The directions `[fadings, users, sites, n]` at the powers of the books' rules."""
    lengths = (abs(v) ** 2).sum(-1)
    if in_cells:
        return v * np.sqrt(budget / clusters.sum(0) / lengths.sum(-1, keepdims=True))[..., None]
    lengths = lengths.mean(0)
    if not name.startswith("p-"):
        shares = np.sqrt(gains) * clusters / (np.sqrt(gains) * clusters).sum(0)
        return v * np.sqrt(budget * shares / np.where(clusters, lengths, 1))[..., None]
    omega = lengths.max(1) / lengths.sum(1)
    a = (omega * (gains * clusters).sum(1)) ** -0.5
    powers = budget * a / np.array([((a * omega) @ clusters)[own].max() for own in clusters])
    return v * np.sqrt(powers / lengths.sum(1))[:, None, None]


def bounds(h, w, clusters, block, pilots):
    """Each user's hardening bound and estimation bound. Variances are without bias."""
    g = np.einsum("fkln,filn->fki", h.conj(), w)
    own, power, variance = np.eye(g.shape[1], dtype=bool), abs(g) ** 2, g.var(0, ddof=1)
    signal = np.maximum(abs(g.mean(0)[own]) ** 2 - variance[own] / len(g), 0)
    rest = (power.mean(0) * ~own).sum(1) + variance[own] + 1
    near = clusters @ clusters.T
    disturbance = (power * (near & ~own)).sum(2) + (power.mean(0) * ~near).sum(1) + 1
    rate = np.log2(1 + power[:, own] / disturbance).mean(0)
    learning = (np.log2(1 + (block - pilots) * variance) * near).sum(1) / block
    share = 1 - pilots / block
    return share * np.log2(1 + signal / rest), np.maximum(share * rate - learning, 0)
