"""Opens a channel file by what its first bytes say it is."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from jthp.channel_files.delimited import open_text
from jthp.channel_files.hdf5_files import open_hdf5
from jthp.channel_files.matlab_files import open_mat
from jthp.channel_files.numpy_files import open_npy, open_npz
from jthp.channel_files.stored import Stored
from jthp.errors import InputError, printable, suggest


@contextmanager
def reading(path: object) -> Iterator[None]:
    """Report a damaged file as bad input. Its parsers raise errors of every type."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"cannot read {path} ({printable(error)}); check that it is whole, or save it again"
        ) from error


def open_arrays(path: Path, wanted: list[str]) -> dict[str, Stored]:
    """The file's numeric arrays by name, with axes as the saving program showed them.

    `wanted` lets a format that loads whole variables skip the others.
    """
    if not path.is_file():
        nearby = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = suggest(path.name, nearby)
        fix = hint if hint.endswith("?") else "check the path, which is relative to the scenario"
        raise InputError(f"no channel file {printable(path, 500)}; {fix}")
    with reading(path):
        with path.open("rb") as file:
            head = file.read(16)
        if head.startswith(b"\x93NUMPY"):
            arrays = open_npy(path)
        elif head.startswith(b"PK\x03\x04"):
            arrays = open_npz(path)
        elif h5py.is_hdf5(path):
            arrays = open_hdf5(path, matlab=head.startswith(b"MATLAB"))
        elif head.startswith(b"MATLAB 5") or path.suffix.lower() == ".mat":
            arrays = open_mat(path, wanted)
        elif head.startswith(b"\x80"):
            raise InputError(f"{path} is a pickle, which jthp never loads; save it with numpy.save")
        else:
            arrays = open_text(path)
    if not (arrays := {name: array for name, array in arrays.items() if array.size}):
        raise InputError(
            f"{path} holds no numeric arrays (pickled objects are never loaded); "
            "save the channel as a plain array in .npy, .npz, .mat, HDF5 or text"
        )
    return arrays


def principal(arrays: dict[str, Stored]) -> list[str]:
    """The names worth listing: not each member of a cell array, if there is anything else."""
    return [name for name in arrays if not set(name) & set("{(")] or list(arrays)
