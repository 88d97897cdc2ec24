"""Unpacks the chunks of a gzip-compressed HDF5 dataset on several cores, where HDF5 uses one."""

import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
from zlib_ng import zlib_ng

from jthp.channel_files.stored import Slices

_THREADS = 4
_CHUNK_BYTES = range(2**16, 2**25)
"""Smaller chunks are not worth a thread, and several larger ones would take too much memory."""
_DEFLATE = h5py.h5z.FILTER_DEFLATE
_SHUFFLE = h5py.h5z.FILTER_SHUFFLE


def _is_plain_gzip(dataset: h5py.Dataset) -> bool:
    """Whether an unpacked chunk holds the very bytes of a NumPy array, shuffled or not."""
    creation = dataset.id.get_create_plist()
    filters = [creation.get_filter(k)[0] for k in range(creation.get_nfilters())]
    return (
        filters in ([_DEFLATE], [_SHUFFLE, _DEFLATE])
        and math.prod(dataset.chunks) * dataset.dtype.itemsize in _CHUNK_BYTES
        and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
    )


def _unpacked(dataset: h5py.Dataset, corner: tuple[int, ...]) -> np.ndarray | None:
    """A chunk's values, or None if it is missing, damaged or not filtered like the others."""
    dtype = dataset.dtype
    shape = dataset.chunks
    size = math.prod(shape) * dtype.itemsize
    unpacker = zlib_ng.decompressobj()
    try:
        skipped, packed = dataset.id.read_direct_chunk(corner)
        raw = np.frombuffer(unpacker.decompress(packed, size + 1), np.uint8)
    except (RuntimeError, OSError, MemoryError, zlib_ng.error):  # type: ignore[misc]
        return None
    if skipped or len(raw) != size or not unpacker.eof:
        return None
    raw = raw.reshape(dtype.itemsize, -1).T.copy() if dataset.shuffle else raw
    return raw.view(dtype).reshape(shape)


def read(dataset: h5py.Dataset, slices: Slices) -> np.ndarray:
    """Read `dataset[slices]`. Whatever is unusual is left to HDF5, with its own errors."""
    if not _is_plain_gzip(dataset):
        return np.asarray(dataset[slices])
    bounds = [each.indices(n)[:2] for each, n in zip(slices, dataset.shape, strict=True)]
    (starts, stops) = np.transpose(bounds)
    chunk = np.array(dataset.chunks)
    corners = list(itertools.product(*map(range, starts - starts % chunk, stops, chunk)))
    if len(corners) < 2:
        return np.asarray(dataset[slices])
    block = np.empty(stops - starts, dataset.dtype)

    def place(corner: tuple[int, ...]) -> None:
        first = np.maximum(corner, starts)
        end = np.minimum(corner + chunk, stops)

        def part(origin: np.ndarray | tuple[int, ...] | int) -> Slices:
            return tuple(map(slice, first - origin, end - origin))

        values = _unpacked(dataset, corner)
        block[part(starts)] = dataset[part(0)] if values is None else values[part(corner)]

    with ThreadPoolExecutor(_THREADS) as pool:
        list(pool.map(place, corners))
    return block
