"""Each job as a careful NumPy user would write it: batched, in complex64, one draw for all SNRs.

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


def _thp_bit_errors(rng, l, levels, snr_db, symbols, scale):
    """Centralised THP on the users × users channel, in units of the grid's spacing.

    `scale` is what each draw's receivers multiply by.
    """
    trials, users, _ = l.shape
    feedback = l / np.einsum("tkk->tk", l)[:, None]
    sent = rng.integers(0, levels, (trials, users, 2 * symbols), np.int8)
    v = (sent - F32(levels - 1) / 2).astype(F32).view(np.complex64)
    for k in range(1, users):
        row = (v[:, k] - np.matmul(feedback[:, k, None, :k], v[:, :k])[:, 0]).view(F32)
        row -= levels * np.rint(row * F32(1 / levels))
        v[:, k] = row.view(np.complex64)
    clean = (feedback @ v).view(F32) + F32(levels / 2)
    noise = rng.standard_normal(clean.shape, F32)
    noise *= (scale * np.sqrt((levels**2 - 1) / 12)).astype(F32)[:, None, None]
    noisy, errors = np.empty_like(clean), []
    for snr in snr_db:
        np.multiply(noise, F32(10 ** (-snr / 20)), out=noisy)
        noisy += clean
        wrong = (np.floor(noisy, out=noisy).astype(np.int32).astype(np.int8) ^ sent) & (levels - 1)
        errors.append(np.count_nonzero(wrong >> 1) + np.count_nonzero((wrong ^ (wrong >> 1)) & 1))
    return np.array(errors) / (sent.size * np.log2(levels))


def link(rng, trials, antennas, users, snr_db):
    """BER of centralised THP at nominal power with 16-QAM, at the three lowest SNRs."""
    h = _gaussian(rng, (trials, users, antennas))
    l = np.linalg.cholesky(h @ _adjoint(h))
    scale = np.sqrt((np.einsum("tkk->tk", l).real ** -2).sum(1))
    return _thp_bit_errors(rng, l, 4, snr_db, 100, scale)[:3]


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
    l = np.linalg.cholesky(combined @ _adjoint(combined))
    scale = np.sqrt((np.einsum("tkk->tk", l).real ** -2).sum(1))
    return _thp_bit_errors(rng, l, 2, snr_db, 100, scale)[:2]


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
    adjoint = np.ascontiguousarray(_adjoint(h))
    scaled = adjoint * F32(1 / antennas)
    u = scaled.copy()
    for _ in range(order):
        u += scaled @ (identity - h @ u)
    effective, error = h @ u, (adjoint @ np.linalg.inv(h @ adjoint) - u).ravel()
    s = rng.choice(np.array([-1, 1], F32), (len(h), users, 2)).view(np.complex64)
    sigma = np.sqrt(2 * np.vdot(u, u).real / len(h))
    y = effective @ s + _gaussian(rng, s.shape, sigma)
    wrong = (np.sign(y.view(F32)) != s.view(F32)).any(-1)
    residual = np.linalg.norm(effective - identity) ** 2 / (len(h) * users)
    return np.array([residual, np.vdot(error, error).real / len(h), wrong.mean()])


def repeated(job, seed, calls, *arguments):
    """The mean of several calls, each on a batch that fits the cache."""
    rng = np.random.default_rng(seed)
    return np.mean([job(rng, *arguments) for _ in range(calls)], axis=0)
