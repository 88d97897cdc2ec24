import jax
import numpy as np
import pytest

from jthp.blocks.network.channel import NetworkChannel
from jthp.scenario.channels import Network
from jthp_kernels import lanes, random
from jthp_kernels.networks.directions import Clusters
from jthp_kernels.networks.scattering import LocalScattering, NarrowScattering
from jthp_kernels.planar import split
from tests.kinds import network_reference as reference
from tests.reference import gaussian

pytestmark = pytest.mark.usefixtures("x64")
KEY = np.array([1, 2], np.uint32)


def placements(count, **settings):
    layout = NetworkChannel.of(Network(model="network", **settings)).layout
    made = jax.jit(jax.vmap(layout.place))(random.streams(KEY, count))
    return jax.tree.map(np.asarray, made)


def distances(a, b):
    offsets = abs(a[..., :, None, :] - b[..., None, :, :])
    return np.linalg.norm(np.minimum(offsets, 1000 - offsets), axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["cpu", "default"], indirect=True)
def test_p_mmse_in_each_device_s_form(form):
    channel = NetworkChannel.of(Network(model="network", sites=12, users=5, pilots=3, side_m=300))

    @jax.jit
    def designed(key):
        known = channel.statistics(key)
        estimate = known.draw(key).estimate
        rows = Clusters.of(known, 0.01, True).directions(estimate, 0.01)
        by_user = (each.conj().join().transpose(2, 0, 1) for each in (estimate, rows))
        return known.placement.clusters, known.errors.join().swapaxes(0, 1), *by_user

    clusters, errors, estimate, found = jax.device_get(designed(KEY))
    expected = reference.directions("p-mmse", estimate, errors, clusters, 100)
    found = found * clusters[..., None]
    found, expected = (v / np.linalg.norm(v, axis=(1, 2), keepdims=True) for v in (found, expected))
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_the_covariances_of_local_scattering():
    angles = np.radians([30.0, 15.0])
    found = LocalScattering.of(4, np.radians(15)).correlation(*angles).join()
    expected = [1, 0.1105 + 0.7964j, -0.4095 + 0.0714j, 0.0049 - 0.1363j]
    np.testing.assert_allclose(found[0], expected, atol=1e-4)
    found = LocalScattering.of(24, 0.05).correlation(*angles).join()
    np.testing.assert_allclose(found, reference.covariance(24, *angles, 0.05), atol=1e-6)
    lags = np.pi * (np.arange(5) - np.arange(5)[:, None])
    narrow = np.exp(1j * lags * np.sin(angles[0]) - (0.2 * lags * np.cos(angles[0])) ** 2 / 2)
    np.testing.assert_allclose(NarrowScattering(5, 0.2).correlation(*angles).join(), narrow)


def test_a_cell_free_placement_follows_the_book():
    users = [[5, 5], [998, 5], [500, 500], [300, 800], [700, 100]]
    made = placements(400, sites=6, pilots=2, user_positions=users)
    apart = np.hypot(distances(made.users, made.sites), 10)
    shadowing = 10 * np.log10(made.gains) - (94 - 30.5 - 36.7 * np.log10(apart))
    flat = shadowing.swapaxes(0, 1).reshape(5, -1)
    expected = 16 * 2 ** (-distances(*made.users[:2]) / 9)
    np.testing.assert_allclose(flat @ flat.T / flat.shape[1], expected, atol=1.5)
    for gains, pilots, clusters in list(zip(made.gains, made.pilots, made.clusters, strict=True))[
        :40
    ]:
        for k, site in enumerate(gains.argmax(1)):
            loads = [gains[:k, site][pilots[:k] == pilot].sum() for pilot in range(2)]
            assert pilots[k] == (k if k < 2 else np.argmin(loads))
            wins = gains[k] == gains[pilots == pilots[k]].max(0)
            assert (clusters[k] == wins | (np.arange(6) == site)).all()


@pytest.mark.parametrize(("pilots", "nearest_reuse"), [(2, 250), (4, 353.55), (8, 500)])
def test_a_cellular_placement_follows_the_book(pilots, nearest_reuse):
    made = placements(20, layout="cellular", users=32, pilots=pilots, antennas_per_site=1)
    own = np.repeat(np.arange(16), 2)
    assert 35 <= distances(made.users, made.sites)[:, np.arange(32), own].min() < 40
    assert (made.gains.argmax(2) == own).all()
    reuses = (made.pilots[0, ::2, None] == made.pilots[0, ::2]) & ~np.eye(16, dtype=bool)
    assert distances(*made.sites[:2])[reuses].min() == pytest.approx(nearest_reuse, abs=0.01)


def test_estimates_and_their_errors_have_the_covariances_of_the_mmse_estimator():
    channel = NetworkChannel.of(Network(model="network", sites=2, users=3, pilots=2, side_m=300))
    known = jax.jit(channel.statistics)(KEY)
    draws = jax.jit(jax.vmap(known.draw))(random.streams(KEY, 20_000))
    h, estimate = (np.asarray(each.T.join()) for each in draws)
    covariances = np.asarray(known.covariances.join())
    errors = reference.errors(covariances.swapaxes(0, 1), np.asarray(known.placement.pilots), 200)
    errors = errors.swapaxes(0, 1)
    for rows, expected in ((h, covariances), (h - estimate, errors)):
        found = np.einsum("flkm,flkn->lkmn", rows.conj(), rows) / len(rows)
        assert (abs(found - expected) < 0.04 * abs(expected[..., :1, :1])).all()
    np.testing.assert_allclose(known.errors.join(), errors, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("size", [1, 7])
def test_positive_systems_in_lanes(size, rng):
    roots, b = gaussian(rng, 3, size, size + 1), gaussian(rng, 3, size)
    a = roots @ roots.conj().mT
    x = jax.jit(lanes.solve_positive)(np.moveaxis(a.real + a.imag, 0, -1), split(b.T)).join()
    np.testing.assert_allclose(x.T, np.linalg.solve(a, b[..., None])[..., 0], rtol=1e-9)
