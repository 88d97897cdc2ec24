"""A finished folder takes a larger scenario, and computes only what is new."""

import shutil

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jthp
from jthp.runner.batches import Batch
from jthp_kernels.precoders import Precoder
from tests.compatibility.stored import RUNS, loaded
from tests.compatibility.test_stored_folders import STORED
from tests.reference import gaussian
from tests.studies import small

pytestmark = pytest.mark.slow

TWO = {"zf": {"type": "zf"}, "thp": {"type": "cthp"}}
LARGER = {
    "a scheme": ({"schemes": TWO}, (1, 2, 1)),
    "an SNR": ({"snr_db": [15, 9, 5]}, (1, 1, 1)),
    "a sweep": ({"sweep": {"channel.gains_db": [-3, 0, 3]}}, (1, 2, 2)),
    "metrics": ({"capacity": True, "achievable_rate": True}, (2, 2, 1)),
}
BASE = {"channel": {"antennas": 4, "users": 2, "gains_db": 0}}


@pytest.fixture
def batches(monkeypatch):
    """The labels, the SNRs and the points that each batch has computed."""
    sizes, run = [], Batch.run

    def recorded(self, devices):
        shapes = self.work.program.shapes
        labels, levels = {label for label, _ in shapes}, next(iter(shapes.values()))[0]
        sizes.append((len(labels), levels, self.work.program.points))
        return run(self, devices)

    monkeypatch.setattr(Batch, "run", recorded)
    return sizes


def assert_same(a, b):
    assert a.data_vars.keys() == b.data_vars.keys()
    for name in a.data_vars:
        if name.endswith(("_status", "_trials")):
            xr.testing.assert_equal(a[name], b[name])
        else:
            xr.testing.assert_allclose(a[name], b[name], rtol=1e-4)


@pytest.mark.parametrize(("more", "computed"), LARGER.values(), ids=LARGER)
def test_a_grown_folder_equals_a_fresh_run(more, computed, tmp_path, batches):
    jthp.run(small(**BASE), out=tmp_path)
    batches.clear()
    grown = jthp.run(small(**BASE, **more), out=tmp_path)
    assert set(batches) == {computed}
    batches.clear()
    xr.testing.assert_equal(jthp.run(small(**BASE, **more), out=tmp_path), grown)
    assert not batches
    assert_same(grown, jthp.run(small(**BASE, **more)))


def test_all_at_once_where_points_have_converged_at_different_times(tmp_path):
    base = BASE | {"snr_db": [0, 15], "capacity": True, "stop": {"rel_error": 0.1, "trials": 600}}
    first = jthp.run(small(**base), out=tmp_path)
    assert len(np.unique(first["ber_trials"])) == 2
    more = {"schemes": TWO, "snr_db": [0, 8, 15], "per_user": True}
    larger = small(**base | more, sweep={"channel.gains_db": [3, 0]})
    assert_same(jthp.run(larger, out=tmp_path), jthp.run(larger))


def test_on_a_file_with_own_code_and_only_with_the_same_ones(tmp_path, rng):
    h, base = gaussian(rng, 30, 2, 4), {"snr_db": 10, "schemes": {"zf": {"type": "zf"}}}
    larger = base | {"snr_db": [0, 10], "stop": {"trials": 70}}
    jthp.run(base, channel=h, schemes={"a": loaded}, out=tmp_path)
    own = {"a": loaded, "b": lambda h, noise: h.conj().T}
    for channel, schemes in ((h + 1, own), (h, own | {"a": own["b"]})):
        with pytest.raises(jthp.InputError, match="other channels or code"):
            jthp.run(larger, channel=channel, schemes=schemes, out=tmp_path)
    grown = jthp.run(larger, channel=h, schemes=own, out=tmp_path)
    assert_same(grown, jthp.run(larger, channel=h, schemes=own))


def test_with_a_metric_that_only_some_schemes_report(tmp_path):
    own = {"own": lambda h, noise: Precoder(h.conj().T, jnp.ones(2))}
    jthp.run(small(**BASE), out=tmp_path)
    for more in ({}, {"snr_db": [15, 9, 5]}):
        grown = jthp.run(small(**BASE, **more), schemes=own, out=tmp_path)
        assert (grown["excess_power"].sel(scheme="thp") == 0).all()
        assert_same(grown, jthp.run(small(**BASE, **more), schemes=own))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"channel.users": 3, "seed": 4}, "users is 2 there and 3 here; seed is 0 there"),
        ({"snr_db": [5, 20]}, r"snr_db = \[15.0\] is not here"),
        ({"schemes": {"other": {"type": "zf"}}}, 'the scheme "thp" is not here'),
        ({"schemes.thp.order": "vblast"}, 'schemes.thp.order is "natural" there and "vblast" here'),
        ({"sweep": {"channel.users": [1, 3]}}, "channel.users is 2 there and 1 here"),
        ({"per_user": False}, "per_user is true there and false here"),
    ],
)
def test_a_conflict_names_the_settings_that_differ(changes, words, tmp_path):
    jthp.run(small(per_user=True), out=tmp_path)
    before = (tmp_path / "checkpoint.npz").read_bytes()
    with pytest.raises(jthp.InputError, match=words):
        jthp.run(small("link", changes, per_user=True), out=tmp_path)
    assert (tmp_path / "checkpoint.npz").read_bytes() == before


@pytest.mark.parametrize("name", ["link", "file", "own-precoder"])
def test_a_folder_of_the_first_release_grows(name, tmp_path):
    folder, (scenario, arguments) = shutil.copytree(STORED / name, tmp_path / name), RUNS[name]
    before = jthp.open(folder)
    schemes = scenario.get("schemes", {}) | {"mf": {"type": "mf"}}
    larger = scenario | {"schemes": schemes, "snr_db": [5, 12, 0]}
    grown, fresh = (jthp.run(larger, out=out, **arguments) for out in (folder, None))
    kept = grown.sel(scheme=before["scheme"], snr_db=before["snr_db"])
    np.testing.assert_allclose(kept["ber"], before["ber"], rtol=1e-12)
    if name != "file":  # whose draws the first release took in another order
        for new in ({"scheme": "mf"}, {"snr_db": 0}):
            np.testing.assert_allclose(grown["ber"].sel(new), fresh["ber"].sel(new), rtol=1e-6)
    np.testing.assert_allclose(
        grown["sum_rate"].sel(scheme="mf"), fresh["sum_rate"].sel(scheme="mf"), 1e-5
    )
