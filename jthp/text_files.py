"""Text as editors and spreadsheets save it."""

import codecs
from pathlib import Path

from jthp.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) / 4:
            return encoding
    return "utf-8-sig"


def read_text(path: Path, limit: int, *, lenient: bool = False) -> str:
    """The file's text, with any line ending as `\\n`.

    `lenient` suits files whose words carry no meaning: it lets a legacy code page through.
    """
    try:
        with path.open("rb") as file:
            data = b"" if path.stat().st_size > limit else file.read(limit + 1)
        if len(data) > limit or path.stat().st_size > limit:
            raise InputError(f"{path} is larger than the limit of {limit >> 20} MiB for this file")
        text = data.decode(_encoding(data), "replace" if lenient else "strict")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: unknown text encoding; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
