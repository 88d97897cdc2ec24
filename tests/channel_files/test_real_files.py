"""Channel files in the forms that measurement campaigns and generators leave them in."""

import io
import tomllib
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from scipy import stats

import jthp
from jthp import InputError, limits
from jthp.channel_files import draws as draws_module
from jthp.channel_files import stored
from jthp.channel_files.inspection import describe
from jthp.channel_files.pool import Pool
from jthp.scenario.channels import File
from tests.channel_files.test_channel_files import AXES, H, cells, compound, opened, read
from tests.reference import gaussian

ZF = {"snr_db": 12, "noise": "integrated", "symbols": 1, "schemes": {"zf": {"type": "zf"}}}
WIDE = ["draw", "subcarrier", "user", "antenna"]


def proposed(path):
    return tomllib.loads(describe(path))["channel"].get("variable")


def test_inspect_proposes_only_what_is_clearly_a_channel(tmp_path):
    path, larger = tmp_path / "ws.mat", np.tile(H, (3, 1, 1))
    for workspace, expected in [
        ({"H": H, "W_zf": larger, "snr": np.arange(500.0)}, "H"),
        ({"data": H, "rate": larger.real}, "data"),
        ({"a": H, "b": larger}, "?"),
        ({"H_dl": H, "H_ul": H}, "?"),
        ({"W": H, "rate": H.real}, "?"),
    ]:
        scipy.io.savemat(path, workspace)
        assert proposed(path) == expected
        assert all(f"#   {name} " in describe(path) for name in workspace)


def test_members_that_differ_in_shape_are_listed_and_explained(tmp_path):
    log = cells([{"csi": H[:k], "order": np.eye(3), "site": "lab"} for k in (2, 3)])
    scipy.io.savemat(tmp_path / "h.mat", {"log": log})
    assert proposed(tmp_path / "h.mat") == "?"
    assert "log{k}.csi  its shapes differ" in describe(tmp_path / "h.mat")
    with pytest.raises(InputError, match="shapes differ"):
        opened(tmp_path / "h.mat", variable="log.csi")
    np.testing.assert_allclose(read(tmp_path / "h.mat", variable="log{2}.csi"), H[:3])


def test_an_object_in_a_workspace_does_not_hide_the_channel(tmp_path):
    def element(kind, data):
        return np.array([kind, len(data)], "<u4").tobytes() + data + bytes(-len(data) % 8)

    scipy.io.savemat(inner := io.BytesIO(), {"x": np.ones((6, 1), np.uint32)})
    flags = element(6, np.array([17, 0], "<u4").tobytes())  # MATLAB's class for opaque values
    names = b"".join(element(1, name) for name in (b"title", b"MCOS", b"string"))
    scipy.io.savemat(path := tmp_path / "ws.mat", {"H": H})
    path.write_bytes(path.read_bytes() + element(14, flags + names + inner.getvalue()[128:]))
    assert proposed(path) == "H"
    assert "objects of MATLAB" in describe(path)
    np.testing.assert_allclose(read(path, variable="H"), H)


def test_octave_s_hdf5_has_octave_s_axes(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["H/type"], file["H/value"] = np.bytes_("complex matrix"), compound(H)
        file["H"].attrs["OCTAVE_NEW_FORMAT"] = 1
    np.testing.assert_allclose(read(tmp_path / "h.h5"), H)
    np.testing.assert_allclose(read(tmp_path / "h.h5", variable="H/value", axes=AXES[::-1]), H)


def test_the_user_s_own_h5py_shares_the_file_in_either_order(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["H"] = H
    with h5py.File(tmp_path / "h.h5") as theirs:
        ours = opened(tmp_path / "h.h5")
        assert theirs["H"].shape == H.shape
    with h5py.File(tmp_path / "h.h5", "r+") as theirs:
        assert len(theirs["H"]) == len(ours)


@pytest.mark.parametrize("names", [("re", "im"), ("I", "Q"), ("Imag", "Real"), ("f0", "f1")])
def test_records_of_two_integers_are_complex_numbers(names, tmp_path):
    whole, records = (100 * H).round(), np.empty(H.shape, [(name, "<i2") for name in names])
    real, imag = names[::-1] if names[0] == "Imag" else names
    records[real], records[imag] = whole.real, whole.imag
    np.save(tmp_path / "h.npy", records)
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["H"] = records
    for name in ("h.npy", "h.h5"):
        np.testing.assert_allclose(read(tmp_path / name), whole, rtol=1e-6)


def test_other_formats_are_named_with_their_conversion(tmp_path):
    with zipfile.ZipFile(book := io.BytesIO(), "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    for name, data, message in [
        ("h.mat", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("h.xlsx", book.getvalue(), "save the sheet as CSV"),
        ("h.bin", H.tobytes(), r"numpy\.fromfile"),
        ("h.npy", b"<!DOCTYPE html>", "a web page"),
        ("h.mat", b"Octave-1-L\0", "save -v7"),
    ]:
        (tmp_path / name).write_bytes(data)
        with pytest.raises(InputError, match=message):
            describe(tmp_path / name)


def test_an_array_that_matlab_flattened(tmp_path):
    scipy.io.savemat(tmp_path / "h.mat", {"H": H.reshape(18, 4, order="F")})
    assert "column-major" in opened(tmp_path / "h.mat", shape=H.shape).warnings[0]
    settings = {"shape": H.shape, "order": "column-major"}
    np.testing.assert_allclose(read(tmp_path / "h.mat", **settings), H)
    assert not opened(tmp_path / "h.mat", **settings).warnings


def test_files_stack_in_natural_order(tmp_path):
    for number, draw in zip((1, 2, 9, 10, 11, 100), H, strict=True):
        np.save(tmp_path / f"drop{number}.npy", draw)
    for path in (tmp_path, tmp_path / "drop*.npy"):
        np.testing.assert_allclose(read(path), H)
    assert "drop1.npy, drop2.npy, …, drop100.npy" in opened(tmp_path).notes[0]
    np.save(tmp_path / "drop5.npy", H[0].T)
    with pytest.raises(InputError, match=r"drop5\.npy has the shape \(4, 3\)"):
        opened(tmp_path)


@pytest.mark.slow
def test_parts_stored_with_an_offset_are_pointed_out(rng):
    h = 0.05 * gaussian(rng, 30, 2, 4)
    with pytest.warns(UserWarning, match=r"channel\.offset = 0\.5"):
        jthp.run(ZF, channel=h + 0.5 + 0.5j)
    mended = jthp.run(ZF | {"channel": {"offset": 0.5}}, channel=h + 0.5 + 0.5j)
    np.testing.assert_allclose(mended["ber"], jthp.run(ZF, channel=h)["ber"], rtol=1e-5)


def test_an_uplink_file_read_as_a_downlink_is_pointed_out(rng):
    with pytest.warns(UserWarning, match="its receiver is the base station"):
        jthp.pipeline(ZF | {"schemes": {"mf": {"type": "mf"}}}, channel=gaussian(rng, 5, 1, 8, 1))


@pytest.mark.slow
@pytest.mark.parametrize("floor", [0, 0.01])
def test_guard_subcarriers_are_noticed_and_left_out(floor, rng):
    used, h = np.r_[2:8, 9:15], floor * gaussian(rng, 3, 16, 2, 4)
    h[:, used] = gaussian(rng, 3, 12, 2, 4)
    ranges = [{"start": 2, "stop": 7}, {"start": 9, "stop": 14}]
    link = ZF | {"channel": {"axes": WIDE}}
    with pytest.warns(UserWarning, match=r"\[\{start = 2, stop = 7\}, \{start = 9, stop = 14\}\]"):
        notes = jthp.run(link, channel=h).attrs["notes"]
    assert ("25 % of the file's have a user whose channel is zero)" in notes) == (floor == 0)
    selected = jthp.run(ZF | {"channel": {"axes": WIDE, "subcarriers": ranges}}, channel=h)
    np.testing.assert_allclose(selected["ber"], jthp.run(link, channel=h[:, used])["ber"])

    ofdm = {name: link[name] for name in link if name != "symbols"} | {"kind": "ofdm"}
    guarded = jthp.run(ofdm | ({"subcarriers": 12} if floor else {}), channel=h)
    bare = jthp.run(ofdm | {"fft_size": 16}, channel=h[:, used])
    assert "4 null subcarriers were left out" in guarded.attrs["notes"]
    np.testing.assert_allclose(guarded["ber"], bare["ber"], rtol=1e-5)


def test_limits_and_reading_apply_to_the_selection(tmp_path, monkeypatch, rng):
    h, asked = gaussian(rng, 500, 4, 6, 5), []
    monkeypatch.setattr(limits, "TRIAL_VALUES", 1000)
    monkeypatch.setattr(stored, "_SKIPPED_VALUES", 100)
    array = stored.Stored(h.shape, h.dtype, lambda at: asked.append(h[at].size) or h[at])
    axes = ("user", "antenna", "subcarrier", "time")
    monkeypatch.setattr(draws_module, "labelled", lambda *_: (array, axes))
    settings = File(model="file", users=[499, 0, 250, 1], times=[4, 1])
    draws = draws_module.Draws(settings, None, ("time", "subcarrier"))
    draws.scan()
    expected = h[[499, 0, 250, 1]][..., [4, 1]].transpose(3, 2, 0, 1)
    np.testing.assert_array_equal(draws.unscaled(np.arange(1)).squeeze(), expected)
    assert sum(asked) <= 4 * h[0].size


def test_each_compressed_chunk_is_read_once(monkeypatch, rng):
    h, starts = gaussian(rng, 100, 2, 4), []
    monkeypatch.setattr(draws_module, "_PIECE_VALUES", 56)
    array = stored.Stored(
        h.shape, h.dtype, lambda at: starts.append(at[0].start) or h[at], (30, 1, 2)
    )
    monkeypatch.setattr(draws_module, "labelled", lambda *_: (array, tuple(AXES)))
    draws_module.Draws(File(model="file"), None, ()).scan()
    assert starts == [0, 30, 60, 90]


def test_a_pool_gives_uniform_groups_of_different_users_that_are_not_zero():
    h = np.arange(2 * 9).reshape(9, 2, 1) * (np.arange(9) % 4 > 0)[:, None, None] * [1, 1j]
    pool = Pool(File(model="file", pick=3, axes=("user", "draw", "antenna")), h, ())
    pool.scan()
    picked = pool.unscaled(np.arange(6000))[:, :, 0, 0].real.astype(int)
    assert (np.diff(np.sort(picked)) > 0).all()
    assert (picked % 2 == picked[:, :1] % 2).all()  # a group comes from one draw
    assert set(picked.ravel()) == set(h.real.ravel()) - {0}
    pairs = np.unique(picked[:, :2], axis=0, return_counts=True)[1]
    assert len(pairs) == 2 * 6 * 5
    assert stats.chisquare(pairs).pvalue > 1e-3


def test_picked_users_keep_their_gains_and_their_share_of_the_estimation_error(rng):
    users = gaussian(rng, 40, 4) * 10 ** rng.uniform(-0.5, 0.5, (40, 1))
    scenario = ZF | {"channel": {"pick": 2, "csi_error": 0.05}, "stop": {"trials": 20_000}}
    results = jthp.run(scenario, channel=np.concatenate([users, 0 * users]))
    assert results["outage"].item() == 0
    assert "picks 2 of the 40 users" in results.attrs["notes"]

    pairs = rng.permuted(np.tile(np.arange(40), (40_000, 1)), axis=1)[:, :2]
    h = users[pairs] / np.sqrt(np.mean(abs(users) ** 2))
    sizes = np.sqrt(0.05 * np.mean(abs(h) ** 2, axis=2, keepdims=True))
    w = np.linalg.pinv(h + sizes * gaussian(rng, *h.shape))
    powers = abs(h @ w) ** 2 / (abs(w) ** 2).sum((1, 2), keepdims=True)
    own = np.einsum("dkk->dk", powers)
    rate = np.log2(1 + own / (powers.sum(2) - own + 10**-1.2)).sum(1).mean()
    assert results["sum_rate"].item() == pytest.approx(rate, 0.015)
    with pytest.raises(InputError, match="only 40 users that are not zero"):
        jthp.run(
            scenario | {"channel": {"pick": 41}, "schemes": {"mf": {"type": "mf"}}},
            channel=np.concatenate([users, 0 * users]),
        )
