"""The scenario `cell-free` as a careful NumPy user would write it: batched, in complex64.

It takes jthp's shortcuts: a series for the covariances, solves of the smaller size, only each
cluster's own sites, and one Gram matrix for each site under P-RZF.
"""

import numpy as np
import scipy.special

from bench.numpy_peers import F32, _adjoint, _gaussian

SITES, ANTENNAS, USERS, PILOTS = 100, 4, 40, 10
PILOT_MW, SITE_MW = 100, 200
_AT_ONCE = 25


def _apart(a, b):
    offsets = a[:, None] - b
    return (offsets - 1000 * np.round(offsets / 1000)) @ [1, 1j]


def _placement(rng):
    sites, users = (1000 * rng.random((count, 2)) for count in (SITES, USERS))
    offsets = _apart(users, sites)
    shadowing = np.linalg.cholesky(2 ** (-abs(_apart(users, users)) / 9)) @ rng.normal(
        size=offsets.shape
    )
    gains = 10 ** ((94 - 30.5 - 36.7 * np.log10(np.hypot(abs(offsets), 10)) + 4 * shadowing) / 10)
    strongest, pilots, summed = gains.argmax(1), np.arange(USERS), np.zeros((PILOTS, SITES))
    for k in range(USERS):
        pilots[k] = k if k < PILOTS else summed[:, strongest[k]].argmin()
        summed[pilots[k]] += gains[k]
    on_pilot = pilots == np.arange(PILOTS)[:, None]
    clusters = (on_pilot[..., None] * gains).argmax(1)[pilots] == np.arange(USERS)[:, None]
    clusters[np.arange(USERS), strongest] = True

    harmonics, lags = np.arange(-12, 13), np.arange(ANTENNAS)
    series = scipy.special.jv(harmonics[:, None], np.pi * lags / 2)
    series *= np.exp(-((harmonics * np.radians(15)) ** 2))[:, None]
    azimuth, elevation = np.angle(offsets.T), np.arctan2(10, abs(offsets.T))
    first = np.prod(
        [np.exp(1j * (azimuth + s * elevation)[..., None] * harmonics) @ series for s in (1, -1)], 0
    )
    entries = first[..., abs(lags - lags[:, None])]
    covariances = np.where(lags >= lags[:, None], entries, entries.conj()) + 2e-6 * np.eye(ANTENNAS)
    return gains, clusters, pilots, on_pilot, covariances * gains.T[..., None, None]


def _central(estimate, clusters, neighbours, whitening):
    """The rows `[fadings, users, sites, antennas]` of P-MMSE, or without `whitening` of P-RZF."""
    fadings = len(estimate)
    rows = np.zeros_like(estimate)
    if whitening is None:
        by_site = np.ascontiguousarray(estimate.swapaxes(1, 2))
        grams = (by_site @ _adjoint(by_site)).reshape(fadings, SITES, -1).view(F32)
        grams = (clusters.astype(F32) @ grams).view(np.complex64).reshape(fadings, *[USERS] * 3)
    else:
        by_site = np.ascontiguousarray(estimate.transpose(2, 0, 1, 3))
    for k in range(USERS):
        sites, among = np.flatnonzero(clusters[k]), np.flatnonzero(neighbours[k])
        if whitening is None:
            gram = grams[:, k][:, among[:, None], among]
        else:
            seen = by_site[sites][:, :, among].reshape(len(sites), -1, ANTENNAS)
            seen = (
                (seen @ _adjoint(whitening[sites, k]))
                .swapaxes(0, 1)
                .reshape(fadings, len(among), -1)
            )
            gram = seen @ _adjoint(seen)
        gram += np.eye(len(among), dtype=F32) / PILOT_MW
        mix = np.zeros((fadings, 1, USERS), np.complex64)
        mix[:, 0, among] = np.linalg.solve(gram, (among == k).astype(np.complex64)).conj()
        rows[:, k] = (mix @ estimate.reshape(fadings, USERS, -1)).reshape(fadings, SITES, ANTENNAS)
    if whitening is not None:
        filters = (_adjoint(whitening) @ whitening).swapaxes(0, 1)
        rows = (rows.transpose(1, 2, 0, 3) @ filters).transpose(2, 0, 1, 3)
    return rows * clusters[..., None]


def _efficiency(h, rows, gains, clusters, is_central):
    fadings = len(h)
    parts = np.ascontiguousarray(rows).view(F32)
    lengths = np.einsum("fkln,fkln->kl", parts, parts) / fadings
    if is_central:
        whole = lengths.sum(1)
        largest = lengths.max(1) / whole
        weights = (largest * (gains * clusters).sum(1)) ** -0.5
        loads = (clusters * (weights * largest @ clusters)).max(1)
        scales = np.sqrt(SITE_MW * weights / loads / whole)[:, None]
    else:
        weights = np.sqrt(gains) * clusters
        scales = np.sqrt(SITE_MW * weights / weights.sum(0) / np.maximum(lengths, 1e-30))
    beams = (parts * scales.astype(F32)[..., None]).view(np.complex64).reshape(fadings, USERS, -1)
    g = h.reshape(fadings, USERS, -1) @ _adjoint(beams)
    signal = abs(np.diagonal(g.mean(0))) ** 2
    return 0.95 * np.log2(1 + signal / ((abs(g) ** 2).mean(0).sum(1) - signal + 1)).mean()


def _one(rng, fadings):
    gains, clusters, pilots, on_pilot, covariances = _placement(rng)
    identity, energy = np.eye(ANTENNAS), PILOT_MW * PILOTS
    received = energy * np.einsum("tk,lkmn->ltmn", on_pilot, covariances) + identity
    estimators = np.sqrt(energy) * np.linalg.inv(received)[:, pilots] @ covariances
    errors = covariances - np.sqrt(energy) * covariances @ estimators
    neighbours = clusters @ clusters.T
    sums = (neighbours @ errors.reshape(SITES, USERS, -1)).reshape(errors.shape)
    whitening = np.linalg.inv(np.linalg.cholesky(PILOT_MW * sums + identity)).astype("F")
    loading = (np.einsum("kl,lkmn->lmn", clusters, errors) + identity / PILOT_MW).astype("F")
    roots = _adjoint(np.linalg.cholesky(covariances)).astype("F")

    h = _gaussian(rng, (SITES, USERS, fadings, ANTENNAS)) @ roots
    y = (on_pilot.astype(F32) @ h.reshape(SITES, USERS, -1).view(F32)).view(np.complex64)
    y = y * F32(np.sqrt(energy)) + _gaussian(rng, y.shape)
    estimate = y[:, pilots].reshape(h.shape) @ estimators.astype("F")
    served = np.ascontiguousarray((estimate * clusters.T[..., None, None]).transpose(2, 0, 1, 3))
    h, estimate = (np.ascontiguousarray(each.transpose(2, 1, 0, 3)) for each in (h, estimate))

    def central(whitening):
        runs = np.array_split(estimate, -(-fadings // _AT_ONCE))
        return np.concatenate([_central(run, clusters, neighbours, whitening) for run in runs])

    local = served, served @ np.linalg.inv(_adjoint(served) @ served + loading)
    return [
        *(_efficiency(h, rows.swapaxes(1, 2), gains, clusters, False) for rows in local),
        *(_efficiency(h, central(each), gains, clusters, True) for each in (None, whitening)),
    ]


def cell_free(rng, trials, fadings):
    """A user's mean spectral efficiency under MR, LP-MMSE, P-RZF and P-MMSE."""
    return np.mean([_one(rng, fadings) for _ in range(trials)], axis=0)
