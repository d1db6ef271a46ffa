"""Reads users' files as text. It detects the encoding, limits the size, and normalises the line endings."""

import codecs
import re
from pathlib import Path

from firmware_params.user_files.file_warnings import add_warning
from swarmbus.errors import InputError

FALLBACK_ENCODING = "cp1252"  # for text that is not Unicode. Windows editors in western locales save in it.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Return the contents of a regular file. Raise InputError if it is unreadable or larger than `max_bytes`."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is not a regular file. Give the file's own path.")
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', error)}). Check the path.") from error
    if len(data) > max_bytes:
        raise InputError(f"{path}: is larger than the limit of {max_bytes >> 20} MB. Check that it is the right file.")
    return data


def read_as_saved(path: Path, max_bytes: int) -> tuple[str, str]:
    """Return the text with its byte-order mark and line endings, and the encoding that gives the same bytes again."""
    data = read_bytes(path, max_bytes)
    encoding = _encoding(data)
    try:
        # A byte that Windows-1252 lacks comes from another code page. It is kept, since it does no harm in a comment.
        text = data.decode(encoding, "surrogateescape" if encoding == FALLBACK_ENCODING else "strict")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: is not in a known text encoding. Save the file as UTF-8.") from error
    if "\0" in text:
        found = "is a flight log" if data.startswith(b"\x89MCAP") else "is not a text file"
        raise InputError(f"{path}: {found}, where text is expected. Check that it is the right file.")
    return text, encoding


def plain(text: str) -> str:
    """Replace undecodable bytes and no-break spaces, one for one, and drop a DOS end-of-file character."""
    return re.sub("[\udc80-\udcff]", "\ufffd", text).replace("\xa0", " ").rstrip("\x1a")


def read_text(path: Path, max_bytes: int) -> str:
    """Read a file as UTF-8, UTF-16 or UTF-32, or else as Windows-1252. Every line ending becomes a line feed."""
    text, encoding = read_as_saved(path, max_bytes)
    text = plain(text).replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff")
    if encoding == FALLBACK_ENCODING:
        _warn_of_guessed_encoding(path, text)
    return text


def _warn_of_guessed_encoding(path: Path, text: str) -> None:
    """A file does not say which code page it uses, and a name that is read in the wrong one matches no rigid body."""
    for number, line in enumerate(text.split("\n"), 1):
        if not line.isascii() and (word := re.search(r"\w*[^\0-\x7f]\S*", re.sub(r"(^|\s)#.*", "", line))):
            add_warning(
                f"{path} is not in UTF-8, so it is read as Windows-1252, in which line {number} has "
                f"'{word[0][:40].rstrip(',:')}'. Save it as UTF-8"
            )
            return


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    if head.count(0) > len(head) // 4:  # UTF-16 without a mark: every other byte of plain text is zero
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return FALLBACK_ENCODING
    return "utf-8"
