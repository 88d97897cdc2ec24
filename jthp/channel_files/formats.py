"""Opens a channel file by what its first bytes say it is."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jthp import limits
from jthp.channel_files import octave_text
from jthp.channel_files.matlab_files import open_mat
from jthp.channel_files.numpy_files import open_npy, open_npz
from jthp.channel_files.stored import Stored
from jthp.channel_files.text_tables import open_table
from jthp.errors import InputError, printable, suggest
from jthp.text_files import read_text

_AS_CSV = "save the sheet as CSV"
_AS_NPY = "save the array with numpy.save"
_FOREIGN = {
    rb"version https://git-lfs": "a Git LFS pointer, not the data; fetch that with `git lfs pull`",
    rb"/annex/objects/": "a git-annex pointer, not the data; fetch that with `git annex get`",
    rb"(?i)\s*<(!doctype|html)": "a web page; download the raw file instead",
    rb"\x80[\x02-\x05]": f"a pickle, which jthp never loads; {_AS_NPY}",
    rb"\xd0\xcf\x11\xe0": f"an Excel workbook; {_AS_CSV}",
    rb"\x1f\x8b|BZh\d|\xfd7zXZ|7z\xbc\xaf|Rar!": "compressed; unpack it first",
    rb"Octave-1-[LB]": "Octave's binary format; save it in Octave with: save -v7",
    rb"PAR1|ARROW1": f"a Parquet or Arrow table; {_AS_NPY}",
    rb"CDF[\x01\x02\x05]": "netCDF-3; save it as netCDF-4, which is HDF5",
    rb'\s*(\{\s*"|\[\s*\[)': f"JSON, or a printed array; {_AS_NPY}",
}
_ARCHIVES = {
    r"xl/.*|content\.xml": f"a spreadsheet workbook; {_AS_CSV}",
    r".*data\.pkl": "a PyTorch file, which holds a pickle; use numpy.save(path, tensor.numpy())",
}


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


def _open_archive(path: Path) -> dict[str, Stored]:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    for pattern, what in _ARCHIVES.items():
        if any(re.fullmatch(pattern, member) for member in members):
            raise InputError(f"{path} is {what}")
    if not any(member.endswith(".npy") for member in members):
        raise InputError(f"{path} is a ZIP archive; unpack it first")
    return open_npz(path)


def _is_binary(head: bytes) -> bool:
    """Whether a file that starts with `head` is binary. Zeros in UTF-16 or UTF-32 do not count."""
    wide = head.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff")) or any(
        len(head) > 3 and not head[offset::2].strip(b"\0") and all(head[1 - offset :: 2])
        for offset in (0, 1)
    )
    return not wide and bool(re.search(rb"[\x00-\x08\x0e-\x19]", head))


def _opened(path: Path, wanted: list[str]) -> dict[str, Stored]:
    with path.open("rb") as file:
        head = file.read(256)
    if head.startswith(b"\x93NUMPY"):
        return open_npy(path)
    if head.startswith(b"PK\x03\x04"):
        return _open_archive(path)
    from jthp.channel_files.hdf5_files import is_hdf5, open_hdf5  # h5py is slow to import

    if is_hdf5(path):
        return open_hdf5(path, matlab=head.startswith(b"MATLAB"))
    for pattern, what in _FOREIGN.items():
        if re.match(pattern, head):
            raise InputError(f"{path} is {what}")
    if head.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and _is_binary(head)):
        return open_mat(path, wanted)
    if _is_binary(head) or "\0" in (text := read_text(path, limits.TEXT_BYTES, lenient=True)):
        raise InputError(
            f"{path} is binary data that does not say its type or shape; read it with "
            f"numpy.fromfile, reshape it, and {_AS_NPY}"
        )
    return (octave_text.open_octave if octave_text.MARK.search(text) else open_table)(path, text)


def open_arrays(path: Path, wanted: list[str]) -> dict[str, Stored]:
    """All that the file holds by name, with axes as the saving program showed them.

    `wanted` lets a format that loads whole variables skip the others.
    """
    if not path.is_file():
        nearby = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = suggest(path.name, nearby)
        fix = hint if hint.endswith("?") else "check the path, which is relative to the scenario"
        raise InputError(f"no channel file {printable(path, 500)}; {fix}")
    with reading(path):
        arrays = _opened(path, wanted)
    if not wanted and not any(array.size or array.ragged for array in arrays.values()):
        held = "; ".join(f"{name}: {array.what}" for name, array in arrays.items() if array.what)
        raise InputError(
            f"{path} holds no numeric arrays{f' ({printable(held)})' * bool(held)}; "
            "save the channel as a plain array in .npy, .npz, .mat, HDF5 or text"
        )
    return arrays


def principal(arrays: dict[str, Stored]) -> list[str]:
    """The names of the arrays that may be the channel.

    Single members of a cell array are left out, unless there is nothing else.
    """
    usable = [name for name, array in arrays.items() if array.size or array.ragged]
    return [name for name in usable if arrays[name].listed] or usable
