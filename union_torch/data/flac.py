"""How many samples a FLAC stream really has. Every frame's header says where in the stream it lies (RFC 9639, 9.1)."""

from typing import IO

from union_torch.data.sources import read_at

_BIT_DEPTH_CODES = {8: 1, 12: 2, 16: 4, 20: 5, 24: 6, 32: 7}
_LARGEST_FRAME = 1 << 20  # For a stream whose writer could not go back to say.


def true_length(file: IO[bytes], start: int, stop: int) -> int | None:
    """The sample at which the last frame in bytes ``start:stop`` ends, or ``None`` if there is none near the end."""
    info = read_at(file, start + 8, 18)
    block, bits = int.from_bytes(info[2:4]), (int.from_bytes(info[12:14]) >> 4 & 31) + 1
    first = max(start + 42, stop - (int.from_bytes(info[7:10]) or _LARGEST_FRAME) - 256)
    tail = read_at(file, first, max(0, stop - first))
    position = len(tail)
    while (position := tail.rfind(b"\xff", 0, position)) >= 0:
        if tail[position + 1 : position + 2] in (b"\xf8", b"\xf9"):
            end = _frame_end(tail[position : position + 16].ljust(16), block, bits)
            if end is not None and end <= min(block * (stop - start), 2**36 - 1):
                return end
    return None


def _frame_end(header: bytes, block: int, bits: int) -> int | None:
    size_code, rate_code = divmod(header[2], 16)
    if not size_code or header[3] & 15 not in (0, _BIT_DEPTH_CODES.get(bits, 0) << 1):
        return None
    ones = 8 - (header[4] ^ 255).bit_length()  # The number is coded as in UTF-8.
    number, position = header[4] & 127 >> ones, 4 + max(ones, 1)
    for byte in header[5:position]:
        number = number << 6 | byte & 63
    size_bytes = {6: 1, 7: 2}.get(size_code, 0)
    if size_bytes:
        size = int.from_bytes(header[position : position + size_bytes]) + 1
    else:
        size = 192 if size_code == 1 else 144 << size_code if size_code < 6 else 1 << size_code
    length = position + size_bytes + {12: 1, 13: 2, 14: 2}.get(rate_code, 0) + 1
    if ones in (1, 8) or size > block or _crc8(header[:length]):
        return None
    return number * (1 if header[1] & 1 else block) + size


def _crc8(data: bytes) -> int:
    remainder = 0
    for byte in data:
        remainder ^= byte
        for _ in range(8):
            remainder = remainder << 1 ^ (0x107 if remainder & 128 else 0)
    return remainder
