import pickle
import tomllib

import h5py
import numpy as np
import pytest
import scipy.io

from jthp import InputError
from jthp.channel_files import draws as draws_module
from jthp.channel_files import numpy_files
from jthp.channel_files.draws import Draws
from jthp.channel_files.inspection import describe
from jthp.scenario.channels import File
from tests.reference import gaussian

H = gaussian(np.random.default_rng(1), 6, 3, 4)
AXES = ["draw", "user", "antenna"]


def opened(path, **settings):
    draws = Draws(
        File.model_validate({"model": "file", "path": str(path), "axes": AXES} | settings), None, ()
    )
    draws.scan()
    return draws


def read(path, **settings):
    """The selected draws at the file's own scale."""
    draws = opened(path, **settings)
    return draws.take(np.arange(len(draws)))[:, :, 0] * np.sqrt(draws.gains * draws.power)[:, None]


def cells(arrays):
    holder = np.empty((1, len(arrays)), object)
    for k, array in enumerate(arrays):
        holder[0, k] = array
    return holder


def save_v73(path, fill):
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def compound(array):
    parts = np.empty(array.T.shape, [("real", float), ("imag", float)])
    parts["real"], parts["imag"] = array.T.real, array.T.imag
    return parts


@pytest.mark.parametrize(
    ("array", "axes"),
    [
        (H, AXES),
        (np.asfortranarray(H.astype(">c16")), AXES),
        (H.T, ["antenna", "user", "draw"]),
        (np.stack([H.real, H.imag], 1), ["draw", "part", "user", "antenna"]),
        (H.reshape(2, 3, 3, 4).transpose(2, 0, 3, 1), ["user", "time", "antenna", "subcarrier"]),
        (H.reshape(3, 2, 3, 4), ["draw", "draw", "user", "antenna"]),
        (H[:, None, :, None], AXES),
    ],
)
@pytest.mark.parametrize("piece", [2**21, 25])
def test_npy_layouts_whole_and_in_pieces(array, axes, piece, tmp_path, monkeypatch):
    monkeypatch.setattr(draws_module, "_PIECE_VALUES", piece)
    monkeypatch.setattr(numpy_files, "_MAPPED_BYTES", 4 * piece)
    np.save(tmp_path / "h.npy", array)
    np.testing.assert_allclose(read(tmp_path / "h.npy", axes=axes), H)


def test_npz_and_hdf5(tmp_path):
    np.savez_compressed(tmp_path / "h.npz", **{"h-dl": H, "notes": np.array([{}])})
    np.testing.assert_allclose(read(tmp_path / "h.npz"), H)
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["site/H_r"], file["site/H_i"], file["other"] = H.real, H.imag, np.ones(500)
        file["elsewhere"] = h5py.ExternalLink("missing.h5", "/")
    table = tomllib.loads(describe(tmp_path / "h.h5"))["channel"]
    assert (table["real"], table["imag"], table["axes"]) == ("site/H_r", "site/H_i", ["?"] * 3)
    np.testing.assert_allclose(read(**table | {"axes": AXES}), H)


def test_mat_structs_and_cells(tmp_path):
    records = np.array([(h,) for h in H], [("H", object)])
    workspace = {"H": H, "name": "campus", "site": {"run": {"H": cells(H)}}, "records": records}
    scipy.io.savemat(tmp_path / "h.mat", workspace, do_compression=True)
    for variable in ("H", "site.run.H", "records.H"):
        np.testing.assert_allclose(read(tmp_path / "h.mat", variable=variable), H)
    for variable in ("site.run.H{2}", "records(2).H"):
        np.testing.assert_allclose(
            read(tmp_path / "h.mat", variable=variable, axes=AXES[1:]), H[1:2]
        )
    assert "site.run.H" in describe(tmp_path / "h.mat")


def test_mat_v73_has_matlab_s_axes(tmp_path):
    def fill(file):
        file["H"] = compound(H)
        links = [file.create_dataset(f"#refs#/{k}", data=compound(h)).ref for k, h in enumerate(H)]
        file.create_dataset("site/run/H", data=np.array(links)[:, None], dtype=h5py.ref_dtype)

    save_v73(tmp_path / "h.mat", fill)
    for variable in ("H", "site.run.H"):
        np.testing.assert_allclose(read(tmp_path / "h.mat", variable=variable), H)


def test_a_cell_that_holds_itself_is_refused(tmp_path):
    def fill(file):
        loop = file.create_dataset("c", (1, 1), h5py.ref_dtype)
        loop[0, 0] = loop.ref

    save_v73(tmp_path / "h.mat", fill)
    with pytest.raises(InputError, match="levels of nesting"):
        opened(tmp_path / "h.mat")


def test_selection_and_normalisation(tmp_path):
    np.save(tmp_path / "h.npy", 1e-5 * H)
    chosen = {"users": [2, 0], "antennas": 3, "draws": {"start": 1, "stop": 5, "step": 2}}
    np.testing.assert_allclose(read(tmp_path / "h.npy", **chosen), 1e-5 * H[1::2, [2, 0], :3])
    assert opened(tmp_path / "h.npy").power == pytest.approx(1e-10 * np.mean(abs(H) ** 2))
    np.testing.assert_allclose(np.mean(abs(read(tmp_path / "h.npy", normalize="user")) ** 2, 2), 1)


CLEAN = "0.25-1.5e-3i,-1+2i\n3.5,0.5i\n"


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode(),
        CLEAN.replace("i", "j").replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        "Kanal für 2 Nutzer;\n\nA1;A2\n0,25-1,5e-3i;-1+2i;\n;\n3,5;0,5i;\n".encode("cp1252"),
        b"# saved by NumPy\n (2.5e-01-1.5e-03j)  (-1+2j)\n (3.5+0j)  (0+0.5j)\n",
        b'Measured 2026\n"0.25 - 0.0015i", "-1 + 2i"\n3.5 + 0i, 0 + 0.5i',
        b"  0.2500 - 0.0015i  -1.0000 + 2.0000i\n  3.5000 + 0.0000i   0.0000 + 0.5000i\n",
    ],
)
def test_text_as_people_save_it(data, tmp_path):
    (tmp_path / "h.csv").write_bytes(data)
    np.testing.assert_allclose(
        read(tmp_path / "h.csv", axes=AXES[1:]), [[[0.25 - 1.5e-3j, -1 + 2j], [3.5, 0.5j]]]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1+2i,3x\n4,5\n", 'line 1, cell 2: "3x" is not a number'),
        ("1+2i,3\n4\n", "line 2: 1 cells, but line 1 has 2"),
        ("1+2i,,3\n4,5,6\n", "line 1, cell 2"),
        ("1,5;2.5\n1;2\n", "both decimal points and commas"),
        ("0,1\n0.5+1i,2\n", "the first row (0, 1, …) looks like numbering"),
        ("1+1i,nan\n1,2\n", "NaN or infinite"),
        ("0,5 1,2\n", '"5 1" is not a number'),
        ("only words\n", "no rows of numbers"),
    ],
)
def test_doubtful_text_is_refused_with_its_cause(text, message, tmp_path):
    (tmp_path / "h.csv").write_text(text)
    with pytest.raises(InputError) as caught:
        opened(tmp_path / "h.csv", axes=AXES[1:])
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"variable": "HH"}, 'did you mean "H"|choose from H'),
        ({}, "channel.variable is missing"),
        ({"variable": "H", "axes": None}, "never guessed"),
        (
            {"variable": "H", "axes": AXES[1:]},
            r"names 2 axes, but the array has 3, with shape \(6, 3, 4\)",
        ),
        ({"variable": "H", "axes": ["part", "user", "antenna"]}, "length 2 in a real array"),
        ({"variable": "H", "users": 4}, "there are only 3"),
        ({"variable": "bad"}, "first in draw 4, user 1"),
        ({"variable": "zero"}, "all zeros"),
    ],
)
def test_settings_that_do_not_fit_the_file(settings, message, tmp_path):
    bad = H.copy()
    bad[4, 1, 2] = np.nan
    np.savez(tmp_path / "h.npz", H=H, bad=bad, zero=0 * H)
    with pytest.raises(InputError, match=message):
        opened(tmp_path / "h.npz", **settings)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a channel file was unpickled",)


def test_nothing_is_unpickled_and_damage_is_bad_input(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([Trap()]), allow_pickle=True)
    np.savez(tmp_path / "objects.npz", H=np.array([Trap()]))
    (tmp_path / "plain.npy").write_bytes(pickle.dumps(Trap()))
    for name in ("objects.npy", "objects.npz", "plain.npy"):
        with pytest.raises(InputError, match="pickle"):
            opened(tmp_path / name)
    np.save(tmp_path / "h.npy", H)
    np.savez(tmp_path / "h.npz", H=H)
    scipy.io.savemat(tmp_path / "h.mat", {"H": H})
    for path in tmp_path.glob("h.*"):
        path.write_bytes(path.read_bytes()[:-300])
        with pytest.raises(InputError, match="again"):
            opened(path)
    with pytest.raises(InputError, match=r'did you mean "h\.mat"'):
        opened(tmp_path / "H.mat")


def test_a_small_file_that_claims_a_vast_array_is_refused_unread(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("H", (10**9, 100, 100), np.complex64, chunks=(1, 100, 100))
    with pytest.raises(InputError, match="over the limit"):
        opened(tmp_path / "h.h5")
