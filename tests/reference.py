"""Plain float64 NumPy, written from the papers, that shares no code with the packages."""

import numpy as np
from scipy import integrate, linalg, stats
from scipy.special import logsumexp, ndtr


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def lq(h):
    q, r = np.linalg.qr(np.asarray(h, complex).conj().T)
    phase = np.diag(r) / abs(np.diag(r))
    return (r / phase[:, None]).conj().T, (q * phase).conj().T


def fold(x, period):
    return x - period * (np.floor(x.real / period + 0.5) + 1j * np.floor(x.imag / period + 0.5))


def linear(h, symbols, loading=0.0, per_user=False, matched=False):
    """The signal at the antennas, and the receivers' gains."""
    w = h.conj().T
    if not matched:
        w = w @ np.linalg.inv(h @ w + loading * np.eye(len(h)))
    w = w / np.linalg.norm(w, axis=0) if per_user else w
    w = w / np.linalg.norm(w)
    return w @ symbols, np.diag(h @ w).real


def thp(h, symbols, period, centralized, loading=0.0, order=None):
    """The same for THP at nominal power."""
    order = np.arange(len(h)) if order is None else np.array(order)
    users, antennas = h.shape
    l, q = lq(np.hstack([h[order], np.sqrt(loading) * np.eye(users)]))
    w = q[:, :antennas].conj().T / (np.diag(l) if centralized else 1)
    w = w / np.linalg.norm(w)
    effective = h[order] @ w
    v = symbols[order].astype(complex)
    for k in range(users):
        v[k] = fold(v[k] - effective[k, :k] @ v[:k] / effective[k, k], period)
    return w @ v, np.diag(effective).real[np.argsort(order)]


def vblast(h):
    """Fill the places from the last, each with the user furthest from the span of the rest."""
    left, order = list(range(len(h))), []
    while left:
        order.insert(
            0, left.pop(np.argmin(np.diag(np.linalg.inv(h[left] @ h[left].conj().T)).real))
        )
    return order


def axis_errors(levels, level, shift, sigma, folded):
    """Expected wrong bits and the chance of a wrong level, by summing over decision regions."""
    gray = np.arange(levels) ^ (np.arange(levels) >> 1)
    regions = np.arange(-40 * levels, 40 * levels)
    decided = regions % levels if folded else np.clip(regions, 0, levels - 1)
    low, high = (
        (regions + side - level - np.expand_dims(shift, -1)) / np.expand_dims(sigma, -1)
        for side in (-0.5, 0.5)
    )
    mass = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
    wrong = np.bitwise_count(gray[decided] ^ gray[level])
    return mass @ wrong, mass @ (wrong > 0)


def qam_ber(levels, snr, folded):
    """Of square QAM at a given SNR per symbol, interpolated from a fine grid."""
    grid = np.geomspace(1e-2, 3e3 * levels, 3000)
    sigma = np.sqrt((levels**2 - 1) / (12 * grid))
    bits = np.mean([axis_errors(levels, k, 0 * sigma, sigma, folded)[0] for k in range(levels)], 0)
    return np.exp(np.interp(np.log(snr), np.log(grid), np.log(bits / np.log2(levels) + 1e-300)))


def rayleigh_ber(scheme, antennas, users, levels, snr_db):
    """Per-user ZF, or THP at nominal power, from the Gamma laws of their gains."""
    snr, shapes = 10 ** (snr_db / 10), antennas - np.arange(users)
    if scheme == "cthp":
        gains = np.random.default_rng(0).gamma(shapes, size=(400_000, users))
        return qam_ber(levels, snr / (1 / gains).sum(1), True).mean()
    gain = np.geomspace(1e-6, 4 * antennas + 40, 20_000)
    density = stats.gamma.pdf(
        gain, shapes[:, None] if scheme == "dthp" else shapes[-1:, None]
    ).mean(0)
    return integrate.trapezoid(
        density * qam_ber(levels, gain * snr / users, scheme == "dthp"), gain
    )


def llrs(y, variance, points, labels, period=None):
    """log P(1)/P(0) of each bit. With a period, each point repeats on a square lattice."""
    reach = np.arange(-12, 13)
    images = (period * (reach + 1j * reach[:, None])).ravel() if period else np.zeros(1)
    y = fold(y, period) if period else y
    distances = abs(y[:, None, None] - points[:, None] - images) ** 2
    each = logsumexp(-distances / variance, axis=2)
    return np.stack(
        [logsumexp(each[:, b == 1], 1) - logsumexp(each[:, b == 0], 1) for b in labels.T], 1
    )


def sum_rate(h, w, noise_variance):
    powers = abs(h @ w) ** 2
    return np.log2(1 + np.diag(powers) / (powers.sum(1) - np.diag(powers) + noise_variance)).sum()


def wmmse(h, noise_variance, iterations):
    """Christensen et al.'s iteration over the antennas, from RZF."""
    w = h.conj().T @ np.linalg.inv(h @ h.conj().T + len(h) * noise_variance * np.eye(len(h)))
    for _ in range(iterations):
        effective = h @ w / np.linalg.norm(w)
        a = np.diag(effective).conj() / ((abs(effective) ** 2).sum(1) + noise_variance)
        weight = 1 / (1 - (a * np.diag(effective)).real)
        d = weight * abs(a) ** 2
        loaded = h.conj().T * d @ h + noise_variance * d.sum() * np.eye(h.shape[1])
        w = np.linalg.solve(loaded, h.conj().T * (weight * a.conj()))
    return w / np.linalg.norm(w)


def mimo_rates(h, columns, noise_variance):
    """Each user's rate, for `h[user]` and that user's matrix `columns[user]`."""
    w = np.hstack(columns)
    rates = []
    for own, v in zip(h, columns, strict=True):
        total = own @ w @ (own @ w).conj().T + noise_variance * np.eye(len(own))
        rest = total - own @ v @ (own @ v).conj().T
        rates.append((np.linalg.slogdet(total)[1] - np.linalg.slogdet(rest)[1]) / np.log(2))
    return np.array(rates)


def mimo_wmmse(h, noise_variance, iterations, streams, weights):
    """The same for users with several antennas, from RZF on their strongest directions."""

    def scaled(matrix, targets):
        w = np.linalg.solve(matrix, np.hstack(targets))
        return np.split(w / np.linalg.norm(w), np.cumsum(streams)[:-1], axis=1)

    rows = [np.linalg.svd(own)[0][:, :n].conj().T @ own for own, n in zip(h, streams, strict=True)]
    loaded = sum(r.conj().T @ r for r in rows) + sum(streams) * noise_variance * np.eye(h.shape[2])
    columns = scaled(loaded, [r.conj().T for r in rows])
    for _ in range(iterations):
        w, loaded, targets = np.hstack(columns), 0, []
        for own, v, weight in zip(h, columns, weights, strict=True):
            total = own @ w @ (own @ w).conj().T + noise_variance * np.eye(len(own))
            u = np.linalg.solve(total, own @ v)
            omega = weight * np.linalg.inv(np.eye(v.shape[1]) - u.conj().T @ own @ v)
            targets.append(own.conj().T @ u @ omega)
            loaded += targets[-1] @ u.conj().T @ own
            loaded += noise_variance * np.trace(u @ omega @ u.conj().T) * np.eye(h.shape[2])
        columns = scaled(loaded, targets)
    return columns


def block_diagonal_gains(h, streams):
    """The largest singular values of each user's `h[user]`, within the others' null space."""
    gains = []
    for user, count in enumerate(streams):
        null = linalg.null_space(np.delete(h, user, 0).reshape(-1, h.shape[2]))
        gains += list(linalg.svdvals(h[user] @ null)[:count])
    return np.array(gains)


def water_filling(snrs):
    """By dropping the weakest stream until none has a negative power."""
    wet = np.ones(len(snrs), bool)
    while (powers := ((1 + (1 / snrs[wet]).sum()) / wet.sum() - 1 / snrs) * wet).min() < 0:
        wet[np.argmin(np.where(wet, snrs, np.inf))] = False
    return powers
