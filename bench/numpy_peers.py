"""Each job as a careful NumPy user would write it: batched, in complex64, one draw for all SNRs.

They take jthp's shortcuts: the factor of a Rayleigh channel is drawn directly, all work is on the
users × users channel, and where interference is nulled the received point is the intended one.
Each takes a generator and a number of trials, and returns a few values to compare.
"""

import numpy as np

F32 = np.float32


def _gaussian(rng, shape, deviation=1.0):
    parts = rng.standard_normal((*shape[:-1], 2 * shape[-1]), F32)
    parts *= F32(deviation / np.sqrt(2))
    return parts.view(np.complex64)


def _adjoint(matrices):
    return matrices.conj().swapaxes(-1, -2)


def _diagonal(matrices):
    return np.einsum("tkk->tk", matrices).real


def _factor(rng, trials, antennas, users):
    l = np.tril(_gaussian(rng, (trials, users, users)), -1)
    _diagonal(l)[:] = np.sqrt(rng.standard_gamma(antennas - np.arange(users), (trials, users), F32))
    return l


class _Block:
    """100 QAM symbols per user and their noise, in units of the grid's spacing."""

    def __init__(self, rng, trials, users, levels):
        self.levels, self.sent = levels, rng.integers(0, levels, (trials, users, 200), np.int8)
        self.points = (self.sent - F32(levels - 1) / 2).astype(F32).view(np.complex64)
        self.noise = rng.standard_normal(self.sent.shape, F32)
        self.noise *= F32(np.sqrt((levels**2 - 1) / 12))

    def encoded(self, feedback):
        v = self.points.copy()
        for k in range(1, v.shape[1]):
            row = (v[:, k] - np.matmul(feedback[:, k, None, :k], v[:, :k])[:, 0]).view(F32)
            row -= self.levels * np.rint(row * F32(1 / self.levels))
            v[:, k] = row.view(np.complex64)
        return v

    def ber(self, clean, deviation, folded):
        noisy = self.noise * deviation.astype(F32)[..., None]
        noisy += clean.view(F32)
        noisy += F32(self.levels / 2)
        if folded:
            decided = np.floor(noisy, out=noisy).astype(np.int32).astype(np.int8)
        else:
            decided = np.clip(noisy, 0, self.levels - 1, out=noisy).astype(np.int8)
        wrong = (decided ^ self.sent) & (self.levels - 1)
        errors = np.count_nonzero(wrong >> 1) + np.count_nonzero((wrong ^ (wrong >> 1)) & 1)
        return errors / (self.sent.size * np.log2(self.levels))


def _thp_ber(rng, l, levels, snr_db):
    """Centralised THP at nominal power. As in jthp, the feedback loop runs for the power alone."""
    block, gains = _Block(rng, *l.shape[:2], levels), _diagonal(l)
    v = block.encoded(l / gains[:, None]).view(F32)
    assert np.einsum("tks,tks,tk->", v, v, gains**-2) > 0
    scale = np.sqrt((gains**-2).sum(1, keepdims=True))
    return np.array([block.ber(block.points, scale * 10 ** (-db / 20), True) for db in snr_db])


def link(rng, trials, antennas, users, snr_db):
    """BER of centralised THP with 16-QAM, at the three lowest SNRs."""
    return _thp_ber(rng, _factor(rng, trials, antennas, users), 4, snr_db)[:3]


def sweep(rng, trials, sizes, users, snr_db):
    """The same at the lowest SNR, for the first three numbers of antennas."""
    return np.array([link(rng, trials, antennas, users, snr_db)[0] for antennas in sizes])[:3]


def stored(rng, trials, path, snr_db):
    """The same on a run of the draws in a .npy file."""
    draws = np.load(path, "r")
    h = np.array(draws[rng.integers(len(draws) - trials) :][:trials])
    return _thp_ber(rng, np.linalg.cholesky(h @ _adjoint(h)), 4, snr_db)[:3]


def rzf(rng, trials, antennas, users, snr_db):
    l, block = _factor(rng, trials, antennas, users), _Block(rng, trials, users, 4)
    gram, identity, rates = l @ _adjoint(l), np.eye(users, dtype=np.complex64), []
    for noise in 10 ** (-np.array(snr_db) / 10):
        inverse = np.linalg.inv(gram + F32(users * noise) * identity)
        effective = identity - F32(users * noise) * inverse
        power = np.einsum("tjk,tjk->t", effective.view(F32), inverse.view(F32))[:, None]
        gains = _diagonal(effective)
        clean = effective / gains[..., None] @ block.points
        rates.append(block.ber(clean, np.sqrt(power * noise) / gains, False))
    return np.array(rates[:3])


def wmmse(rng, trials, antennas, users, snr_db):
    """20 iterations, each of which is RZF for weighted rows and columns."""
    l, block = _factor(rng, trials, antennas, users), _Block(rng, trials, users, 4)
    gram, identity, rates = l @ _adjoint(l), np.eye(users, dtype=np.complex64), []
    for noise in (10 ** (-np.array(snr_db) / 10)).astype(F32):
        rows, columns = np.full((trials, users), users**-0.5, F32), np.ones((trials, users), F32)
        for _ in range(1 + 20):
            inverse = np.linalg.inv(gram * (rows[:, None] * rows[..., None]) + noise * identity)
            effective = (identity - noise * inverse) * columns[:, None]
            power = np.einsum(
                "tjk,tjk->t", effective.view(F32), (inverse * columns[:, None]).view(F32)
            )
            effective *= (1 / (rows * np.sqrt(power)[:, None]))[..., None]
            signal = _diagonal(effective) ** 2
            total = np.einsum("tjk,tjk->tj", effective.view(F32), effective.view(F32)) + noise
            d, columns = signal / (total * (total - signal)), np.sqrt(total / (total - signal))
            rows = np.sqrt(d / d.sum(1, keepdims=True))
        gains = _diagonal(effective)
        clean = effective / gains[..., None] @ block.points
        rates.append(block.ber(clean, np.sqrt(noise) / gains, False))
    return np.array(rates[:3])


def mmse_thp(rng, trials, antennas, users, csi_error, snr_db):
    """At nominal power. The true channel is drawn given its estimate."""
    spread, block = np.sqrt(1 + csi_error), _Block(rng, trials, users, 4)
    l = _factor(rng, trials, antennas, users) * F32(spread)
    h = l * F32(spread**-2) + _gaussian(rng, l.shape, np.sqrt(csi_error) / spread)
    gram, identity, rates = l @ _adjoint(l), np.eye(users, dtype=np.complex64), []
    for noise in 10 ** (-np.array(snr_db) / 10):
        root = np.linalg.cholesky(gram + F32(users * noise) * identity)
        w = _adjoint(np.linalg.solve(root, l)) / _diagonal(root)[:, None]
        effective = l @ w
        gains = _diagonal(effective)
        v = block.encoded(effective / gains[..., None])
        deviation = np.linalg.norm(w, axis=(1, 2))[:, None] * np.sqrt(noise) / gains
        rates.append(block.ber(h @ w / gains[..., None] @ v, deviation, True))
    return np.array(rates[:3])


def one_bit(rng, trials, antennas, users, snr_db):
    """BER of ZF through one-bit converters, and of SQUID, with QPSK and drawn noise."""
    h, block = _gaussian(rng, (trials, users, antennas)), _Block(rng, trials, users, 2)
    s = np.ascontiguousarray(block.points.swapaxes(1, 2)) * F32(np.sqrt(2))
    forward = np.ascontiguousarray(h.swapaxes(1, 2))
    gram, ranks = h @ _adjoint(h), np.arange(1, 2 * antennas + 1, dtype=F32)

    def back(loading):
        return np.linalg.solve(gram + F32(loading) * np.eye(users, dtype=F32), h).conj()

    def received(x):
        y = np.copysign(F32((2 * antennas) ** -0.5), x.view(F32)).view(np.complex64) @ forward
        return np.ascontiguousarray(y.swapaxes(1, 2))

    def ber(y, noise):  # the points of `block` have the power 1/2
        return block.ber(y * F32(np.sqrt(0.5)), np.full((trials, users), np.sqrt(noise)), False)

    zf, regularized, rates = received(s @ back(0)), back(0.5), []
    for noise in 10 ** (-np.array(snr_db) / 10):
        shares = 1 / (F32(4 * users * antennas * noise) + ranks)
        b = c = np.zeros((trials, 100, 2 * antennas), F32)
        for _ in range(50):
            c = ((s - (2 * b - c).view(np.complex64) @ forward) @ regularized).view(F32)
            c += b
            sizes = -np.abs(c)
            sizes.sort(-1)
            np.cumsum(sizes, -1, out=sizes)
            sizes *= shares
            level = sizes.min(-1, keepdims=True)
            b = np.minimum(np.maximum(c, level), -level)
        rates.append((ber(zf, noise), ber(received(c), noise)))
    return np.array(rates)[:2].T.ravel()


def coordinated(rng, trials, snr_db):
    """The same for Zu's (3,3,3,3) × 8 system with QPSK. Converged draws leave the iteration."""
    h = _gaussian(rng, (trials, 4, 3, 8))
    w = _gaussian(rng, (trials, 4, 2, 3))
    w /= np.linalg.norm(w, axis=-1, keepdims=True)
    live, off_diagonal = np.arange(trials), ~np.eye(8, dtype=bool)
    for _ in range(50):
        response = h[live] @ np.linalg.inv((w[live] @ h[live]).reshape(-1, 1, 8, 8))
        own = np.einsum("tkrks->tksr", response.reshape(-1, 4, 3, 4, 2)).conj()
        first = own[:, :, :1] / np.linalg.norm(own[:, :, :1], axis=-1, keepdims=True)
        second = own[:, :, 1:] - first * (own[:, :, 1:] * first.conj()).sum(-1, keepdims=True)
        w[live] = np.concatenate(
            [first, second / np.linalg.norm(second, axis=-1, keepdims=True)], 2
        )
        leak = (w[live] @ response).reshape(-1, 8, 8)[:, off_diagonal]
        live = live[np.linalg.norm(leak, axis=1) >= 1e-5]
    combined = (w @ h).reshape(trials, 8, 8)
    return _thp_ber(rng, np.linalg.cholesky(combined @ _adjoint(combined)), 2, snr_db)[:2]


def uplink(rng, trials, antennas=256, users=16, steps=128, rho=0.999, forgetting=0.92):
    """Mean channel MSE of decision-directed RLS at 10 dB: BPSK, maximum-ratio combining."""
    sigma, total = 0.1**0.5, 0.0
    h = _gaussian(rng, (trials, users, antennas))
    estimate = (h + _gaussian(rng, h.shape, sigma)) * F32(1 / 1.1)
    h, estimate = h.view(F32), estimate.view(F32)  # real symbols act on both parts alike
    inverse = np.broadcast_to(np.eye(users, dtype=F32), (trials, users, users))
    for _ in range(steps):
        h *= F32(rho)
        h += _gaussian(rng, (trials, users, antennas), np.sqrt(1 - rho**2)).view(F32)
        s = rng.choice(np.array([-1, 1], F32), (trials, 1, users))
        y = s @ h + _gaussian(rng, (trials, 1, antennas), sigma).view(F32)
        decided = np.sign(estimate @ y.swapaxes(1, 2))
        toward = inverse @ decided
        gain = toward / (F32(forgetting) + decided.swapaxes(1, 2) @ toward)
        estimate += gain * (y - decided.swapaxes(1, 2) @ estimate)
        inverse = (inverse - gain * toward.swapaxes(1, 2)) * F32(0.5 / forgetting)
        inverse = inverse + inverse.swapaxes(1, 2)
        error = (h - estimate).ravel()
        total += 2 * (error @ error) / error.size
    return np.array([total / steps])


ETU_DELAYS = np.array([0, 0, 1, 2, 2, 4, 12, 18, 38])
ETU_POWERS = 10 ** (np.array([-1, -1, -1, 0, 0, 0, -3, -5, -7]) / 10)


def ofdm(rng, trials, antennas=100, users=10, order=5):
    """Residual, precoder MSE and SER at 0 dB of the uncut order recursion on 300 subcarriers."""
    subcarriers = np.r_[-150:0, 1:151]
    phases = np.exp(-2j * np.pi * np.outer(subcarriers, ETU_DELAYS) / 512)
    phases = (phases * np.sqrt(ETU_POWERS / ETU_POWERS.sum())).astype(np.complex64)
    identity = np.eye(users, dtype=np.complex64)
    h = (phases @ _gaussian(rng, (trials, 9, users * antennas))).reshape(-1, users, antennas)
    h = np.linalg.cholesky(h @ _adjoint(h))
    scaled = np.ascontiguousarray(_adjoint(h)) * F32(1 / antennas)
    u = scaled.copy()
    for _ in range(order):
        u += scaled @ (identity - h @ u)
    effective, error = h @ u, (np.linalg.inv(h) - u).ravel()
    s = rng.choice(np.array([-1, 1], F32), (len(h), users, 2)).view(np.complex64)
    sigma = np.sqrt(2 * np.vdot(u, u).real / len(h))
    y = effective @ s + _gaussian(rng, s.shape, sigma)
    wrong = (np.sign(y.view(F32)) != s.view(F32)).any(-1)
    residual = np.linalg.norm(effective - identity) ** 2 / (len(h) * users)
    return np.array([residual, np.vdot(error, error).real / len(h), wrong.mean()])


def repeated(job, seed, calls, *arguments):
    """The mean of several calls, each on a batch that fits the cache."""
    # Once glibc has freed a large block, it keeps smaller ones and does not map them anew.
    np.empty(30 << 20, np.uint8)
    rng = np.random.default_rng(seed)
    return np.mean([job(rng, *arguments) for _ in range(calls)], axis=0)
