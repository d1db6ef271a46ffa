"""Compresses the journals of a flight for its log, and expands them again.

All pages go into one zstd stream, because they repeat each other: every node receives the same poses, and successive
references overlap. The stream is flushed after each page, so a log that was cut off can be read up to its last page.
"""

from collections.abc import Iterator

import msgspec
import zstandard

from groundstation.log.reader import whole_records
from swarmbus.messages import Journal

_LEVEL = 1  # zstd's fastest ordinary level, since pages are compressed during the flight
_WINDOW_LOG = 23  # a window of 2**23 bytes, or 8 MB, so that matches reach back to the other nodes' pages
_MAX_PAGE_BYTES = 1 << 26  # 64 MB, far more than any real page. It keeps a damaged log from filling the memory.
_READ_BYTES = 1 << 10  # of the stream at a time. Data can grow 30,000-fold, so the size is checked after each step.


class _CompressedPage(msgspec.Struct):
    zstd: bytes  # the part of the stream that holds one page


class JournalCompressor:
    """Turns each page into one message for the topic `/journal`."""

    def __init__(self) -> None:
        settings = zstandard.ZstdCompressionParameters.from_level(_LEVEL, window_log=_WINDOW_LOG, enable_ldm=True)
        self._stream = zstandard.ZstdCompressor(compression_params=settings).compressobj()

    def compress(self, page: Journal) -> bytes:
        plain = msgspec.msgpack.encode(page)
        packed = self._stream.compress(plain) + self._stream.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK)
        return msgspec.msgpack.encode(_CompressedPage(packed))


def unpack(records: list[bytes]) -> Iterator[Journal]:
    """Yield the pages, without a last one that was cut off. Raise ValueError where the stream is damaged."""
    pieces = whole_records(records, msgspec.msgpack.Decoder(_CompressedPage).decode)
    stream = zstandard.ZstdDecompressor().decompressobj()
    for piece in pieces:
        plain = bytearray()
        for start in range(0, len(piece.zstd), _READ_BYTES):
            try:
                plain += stream.decompress(piece.zstd[start : start + _READ_BYTES])
            except zstandard.ZstdError as error:
                raise ValueError(str(error)) from error
            if len(plain) > _MAX_PAGE_BYTES:
                raise ValueError("a page is larger than any that a flight writes")
        yield msgspec.msgpack.decode(plain, type=Journal)
