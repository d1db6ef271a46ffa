"""The cores' journals in a log: one zstd stream, since nodes hear the same poses and references overlap."""

import contextlib
import io
from collections.abc import Iterator

import msgspec
import zstandard

from swarmbus.messages import Journal

_WINDOW = 23  # 8 MB
_LARGEST = 1 << 28


class _Piece(msgspec.Struct):
    size: int  # of the page that it adds to the stream
    zstd: bytes


class Packer:
    def __init__(self) -> None:
        settings = zstandard.ZstdCompressionParameters.from_level(1, window_log=_WINDOW, enable_ldm=True)
        self._stream = zstandard.ZstdCompressor(compression_params=settings).compressobj()

    def pack(self, page: Journal) -> bytes:
        plain = msgspec.msgpack.encode(page)
        packed = self._stream.compress(plain) + self._stream.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK)
        return msgspec.msgpack.encode(_Piece(len(plain), packed))


def unpack(records: list[bytes]) -> Iterator[Journal]:
    """Raises ValueError where the stream is damaged. A last record that was cut off is passed over."""
    pieces = [msgspec.msgpack.decode(record, type=_Piece) for record in records[:-1]]
    with contextlib.suppress(ValueError):
        pieces += [msgspec.msgpack.decode(record, type=_Piece) for record in records[-1:]]
    stream = zstandard.ZstdDecompressor().stream_reader(io.BytesIO(b"".join(piece.zstd for piece in pieces)))
    for piece in pieces:
        try:
            yield msgspec.msgpack.decode(stream.read(min(max(piece.size, 0), _LARGEST)), type=Journal)
        except zstandard.ZstdError as error:
            raise ValueError(str(error)) from error
