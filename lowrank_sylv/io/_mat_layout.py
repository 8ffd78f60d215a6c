"""A check of the layout of a MAT v5 to v7 file, before SciPy reads it.

SciPy's compiled reader trusts the tags: it allocates whatever size they claim, and an unknown
type code ends the process. So we follow the tags first, without looking at the numbers.
"""

import math
import struct
import zlib
from collections.abc import Iterator

from ._limit import Budget
from ._values import damaged, is_hollow

_HEADER_BYTES = 128
_CHUNK = 2**20  # compressed bytes that surely hold a tag
# Types of elements.
_MATRIX, _COMPRESSED = 14, 15
_DATA = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# Classes of arrays.
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX_FLAG = 0x800

_Element = tuple[int, memoryview]


def checked_variables(content: bytes) -> Iterator[tuple[str, bytes | None]]:
    """Yield each name with an uncompressed file of that variable alone; None for an object."""
    header = content[:_HEADER_BYTES]
    order = "<" if header.endswith(b"IM") else ">"
    unpacked, arrays = Budget(), Budget()
    for kind, body in _elements(memoryview(content)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            kind, body = next(_elements(_inflate(body, unpacked), order))
        if kind != _MATRIX:
            raise damaged("something other than a variable follows its header")
        parts = list(_elements(body, order))
        array_class = _integers(parts[0], order)[0] & 0xFF
        name = bytes(parts[1 if array_class == _OPAQUE else 2][1]).decode("latin-1")
        if array_class in (_OBJECT, _FUNCTION, _OPAQUE):
            yield name, None
        elif name:  # the nameless variable holds the insides of the objects
            _check_array(body, order, arrays)
            yield name, b"".join([header, struct.pack(order + "2I", kind, len(body)), body])


def _elements(view: memoryview, order: str) -> Iterator[_Element]:
    position = 0
    while position < len(view):
        if position + 8 > len(view):
            raise damaged("it ends within a tag")
        kind, size = struct.unpack_from(order + "2I", view, position)
        if kind >> 16:  # up to four bytes share the eight of their tag
            kind, size, start, end = kind & 0xFFFF, kind >> 16, position + 4, position + 8
        else:
            start = position + 8
            end = start + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(end, len(view)):
            raise damaged("a variable is shorter than its tag says")
        yield kind, view[start : start + size]
        position = end


def _inflate(compressed: memoryview, budget: Budget) -> memoryview:
    """Unpack an element, once the tag at its start has told its size."""
    tag = zlib.decompressobj().decompress(compressed[:_CHUNK], 8)
    size = 8 + int.from_bytes(tag[4:], "little" if tag[0] else "big")
    budget.claim(size, f"a compressed variable of {size} bytes")
    stream = zlib.decompressobj()
    element = stream.decompress(compressed, size + 8)
    if stream.unconsumed_tail:
        raise damaged("a compressed variable is longer than its tag says")
    return memoryview(element)


def _integers(element: _Element, order: str) -> tuple[int, ...]:
    return struct.unpack(f"{order}{len(element[1]) // 4}i", element[1])


def _check_array(body: memoryview, order: str, budget: Budget) -> None:
    """Check that an array has just the parts that SciPy is going to read."""
    parts = list(_elements(body, order))
    if not parts:  # an empty member of a cell array
        return
    flags, _ = _integers(parts[0], order)
    data, members = _expected_parts(parts, flags, order, budget)
    if len(parts) != data + members or any(kind not in _DATA for kind, _ in parts[:data]):
        raise damaged("a variable lacks the parts that its header announces")
    for kind, member in parts[data:]:
        if kind != _MATRIX or len(member) % 8:
            raise damaged("a member of a cell array or a struct is not an array")
        _check_array(member, order, budget)


def _expected_parts(
    parts: list[_Element], flags: int, order: str, budget: Budget
) -> tuple[int, int]:
    """Claim an array's memory, and return its numbers of data elements and of nested arrays."""
    array_class, fields = flags & 0xFF, 2 if flags & _COMPLEX_FLAG else 1
    if array_class == _OPAQUE:
        return 4, 1
    shape = _integers(parts[1], order)
    if len(shape) < 2:
        raise damaged("a variable has no dimensions")
    if array_class == _SPARSE:
        budget.claim_sparse(shape, len(parts[3][1]) // 4, 8 * fields)
        return 5 + fields, 0
    budget.claim_dense(shape, 8 * fields)
    if is_hollow((math.prod(shape),), sum(len(part) for _, part in parts)):
        raise damaged("a variable is shorter than its dimensions say")
    if array_class in (_STRUCT, _OBJECT):
        data = 5 if array_class == _STRUCT else 6
        (name_length,) = _integers(parts[data - 2], order)
        return data, math.prod(shape) * (len(parts[data - 1][1]) // max(name_length, 1))
    special = {_CELL: (3, math.prod(shape)), _FUNCTION: (3, 1), _CHAR: (4, 0)}
    return special.get(array_class, (3 + fields, 0))
