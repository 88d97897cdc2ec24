"""Chunks that jthp unpacks itself read as they do through HDF5."""

import h5py
import numpy as np
import pytest

from jthp.channel_files import hdf5_chunks

SHAPE, CHUNKS = (70, 50, 90), (32, 24, 64)
PARTS = [(slice(0, 70), slice(0, 50), slice(0, 90)), (slice(31, 65), slice(3, 25), slice(60, 70))]


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("dtype", ["c8", ">c16", ">i2", [("re", "f4"), ("im", "f8")]])
def test_whole_cut_and_missing_chunks(dtype, shuffle, rng, tmp_path):
    values = rng.integers(64, size=(*SHAPE, np.dtype(dtype).itemsize), dtype=np.uint8).view(dtype)
    with h5py.File(tmp_path / "h.h5", "w") as file:
        options = {"chunks": CHUNKS, "compression": "gzip", "shuffle": shuffle}
        dataset = file.create_dataset("h", SHAPE, dtype, **options)
        dataset[:64] = values[:64, ..., 0]
    with h5py.File(tmp_path / "h.h5") as file:
        assert hdf5_chunks._is_plain_gzip(file["h"])
        assert hdf5_chunks._unpacked(file["h"], (0, 0, 0)) is not None
        for part in PARTS:
            np.testing.assert_array_equal(hdf5_chunks.read(file["h"], part), file["h"][part])


def test_a_chunk_stored_unpacked_is_read_and_a_damaged_one_refused(rng, tmp_path):
    values = rng.normal(size=SHAPE)
    with h5py.File(tmp_path / "h.h5", "w") as file:
        dataset = file.create_dataset("h", data=values, chunks=CHUNKS, compression="gzip")
        dataset.id.write_direct_chunk((0, 0, 0), values[:32, :24, :64].tobytes(), filter_mask=1)
        packed = dataset.id.read_direct_chunk((64, 0, 0))[1]
        dataset.id.write_direct_chunk((64, 0, 0), packed[:-1] + bytes([packed[-1] ^ 1]))
    with h5py.File(tmp_path / "h.h5") as file:
        part = slice(0, 64), *PARTS[0][1:]
        np.testing.assert_array_equal(hdf5_chunks.read(file["h"], part), values[:64])
        with pytest.raises(OSError, match="filter"):
            hdf5_chunks.read(file["h"], PARTS[0])
