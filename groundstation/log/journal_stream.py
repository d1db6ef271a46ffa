"""The cores' journals in a log: one zstd stream, since nodes hear the same poses and references overlap."""

from collections.abc import Iterator

import msgspec
import zstandard

from groundstation.log.reader import whole_records
from swarmbus.messages import Journal

_WINDOW = 23  # 8 MB
_LARGEST, _BITE = 1 << 26, 1 << 10  # bytes of a page, and of the stream at a time, since one may grow 30,000-fold


class _Piece(msgspec.Struct):
    zstd: bytes  # adds one page to the stream


class Packer:
    def __init__(self) -> None:
        settings = zstandard.ZstdCompressionParameters.from_level(1, window_log=_WINDOW, enable_ldm=True)
        self._stream = zstandard.ZstdCompressor(compression_params=settings).compressobj()

    def pack(self, page: Journal) -> bytes:
        plain = msgspec.msgpack.encode(page)
        packed = self._stream.compress(plain) + self._stream.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK)
        return msgspec.msgpack.encode(_Piece(packed))


def unpack(records: list[bytes]) -> Iterator[Journal]:
    """Raises ValueError where the stream is damaged. A last record that was cut off is passed over."""
    pieces = whole_records(records, msgspec.msgpack.Decoder(_Piece).decode)
    stream = zstandard.ZstdDecompressor().decompressobj()
    for piece in pieces:
        plain = bytearray()
        for start in range(0, len(piece.zstd), _BITE):
            try:
                plain += stream.decompress(piece.zstd[start : start + _BITE])
            except zstandard.ZstdError as error:
                raise ValueError(str(error)) from error
            if len(plain) > _LARGEST:
                raise ValueError("a page is larger than any that a flight writes")
        yield msgspec.msgpack.decode(plain, type=Journal)
