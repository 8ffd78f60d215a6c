"""Numbers in a table that describe the matrix and are no part of it: sizes and indices.

Nothing marks them, so a table that looks as if it had some is refused. A pattern may be chance in
a short table. It takes fewer rows to count where the suspects are spelled as integers, and fewer
again where the other entries have fractions.
"""

import re

import numpy as np

from ..errors import InputError
from ._text import Row, parse_number
from ._values import Array

_SIZE_ROWS = 3  # this many rows under their own count are no chance
_INDEX_ROWS = 4  # nor are this many that count 1, 2, 3, ...
_SORTED_TRIPLETS = 4  # nor this many positions in order
_UNSORTED_TRIPLETS = 8  # nor this many in no order
_ALL_DIGITS = 17  # of a double, where MATLAB, R and spreadsheets write 15
_OTHERWISE = "If the whole table is the matrix, save it as .npy, MAT or Matrix Market."
_TRIPLETS = (
    "Begin the file with '%%MatrixMarket matrix coordinate real general' and a line with the "
    "numbers of rows, columns and entries, and count from 1."
)


def refuse_numbering(rows: list[Row], table: Array, heading: list[str]) -> None:
    line = rows[0][0]
    # Many a single column begins with 0, so there it takes more.
    if may_number_the_columns(rows) and (
        table.shape[1] > 1 or _is_pythons([cells[0] for _, cells in rows[1:]])
    ):
        raise InputError(
            f"it is ambiguous: line {line} may number the columns. Delete that line or, if it is "
            "a row of the matrix, write its entries with decimal points."
        )
    if _is_triplet_header(table):
        cause = f"it looks like a sparse matrix without its first line. {_TRIPLETS}"
    elif _begins_with_its_size(rows, table):
        cause = f"line {line} may give the size of the matrix. Delete that line."
    elif _names_triplets(heading) or _lists_triplets(rows, table):
        cause = f"its lines look like entries (row, column, value). {_TRIPLETS}"
    elif _numbers_the_rows(rows, table):
        cause = "its first column may number the rows. Delete that column."
    elif _ends_in_numbering(rows, table):
        cause = "its last columns may be indices, and no part of the matrix. Delete them."
    else:
        return
    raise InputError(f"it is ambiguous: {cause} {_OTHERWISE}")


def _are_integers(cells: list[str]) -> bool:
    return all(re.fullmatch("[0-9]{1,18}", cell) for cell in cells)


def count_up(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ...."""
    return any(cells == list(map(str, range(first, first + len(cells)))) for first in (0, 1))


def _has_fractions(numbers: Array) -> bool:
    return bool((numbers != np.floor(numbers.real)).any())


def _are_indices(numbers: Array) -> bool:
    return not _has_fractions(numbers) and bool(
        ((numbers.real >= 0) & (abs(numbers) < 2**53)).all()
    )


def may_number_the_columns(rows: list[Row]) -> bool:
    (_, first), *rest = rows
    if not rest or first == ["1"] or not count_up(first):
        return False
    columns = zip(*(cells for _, cells in rest), strict=True)
    decimal = [all(re.search("[.eEdD]", cell) for cell in column) for column in columns]
    # Other columns may hold integers. But 0 1 is the first row of many a small matrix.
    return any(decimal) if first[2:] or len(rest) >= _INDEX_ROWS else all(decimal)


def _is_pythons(column: list[str]) -> bool:
    """Whether it is spelled as by Python, which would have written an entry 0 as 0.0."""
    digits = max(len(re.sub(r"e.*|\D", "", cell).lstrip("0")) for cell in column)
    telling = digits == _ALL_DIGITS or any(cell.endswith(".0") for cell in column)
    return telling and all(repr(parse_number(cell)) == cell for cell in column)


def _is_triplet_header(table: Array) -> bool:
    if table.shape[1] != 3 or len(table) <= _SIZE_ROWS or table[0, 2] != len(table) - 1:
        return False
    indices = table[1:, :2]
    return _are_indices(indices) and bool((indices.real <= table[0, :2].real).all())


def _begins_with_its_size(rows: list[Row], table: Array) -> bool:
    first, rest = table[0].tolist(), table[1:]
    (n, m), fractions = rest.shape, _has_fractions(rest)
    if n < _SIZE_ROWS + (m == 1) - _are_integers(rows[0][1]) - fractions:
        return False
    if m == 1:  # a length, or the size of a matrix that follows entry by entry
        sizes = table[:2, 0]
        two_lines = n > _SIZE_ROWS and _are_indices(sizes) and sizes.prod() == n - 1
        return bool(first[0] == n or (fractions and (first[0] == n**0.5 or two_lines)))
    tails = [[], [n * m], [np.count_nonzero(rest)]] + [[0] * (m - 2)] * (fractions or n > m)
    return first[:2] in ([n, m], [m, n]) and first[2:] in tails


def _names_triplets(heading: list[str]) -> bool:
    names = " ".join(heading[:2]).lower()
    return len(heading) in (3, 4) and bool(
        re.fullmatch(r"i j|j i|row\w* col\w*|col\w* row\w*", names)
    )


def _lists_triplets(rows: list[Row], table: Array) -> bool:
    """A complex value may take two columns."""
    if table.shape[1] not in (3, 4) or not _are_indices(table[:, :2]):
        return False
    indices, values = table[:, :2].real, table[:, 2:]
    if indices.max() <= 1 and table.shape != (2, 3):  # as in a companion form
        return False
    pairs, fractions = indices.tolist(), _has_fractions(values)
    distinct = len(np.unique(indices, axis=0))
    in_order = distinct == len(pairs) and any(
        listed == sorted(listed) for listed in (pairs, indices[:, ::-1].tolist())
    )
    # Zeros are not listed, but for a last one that fixes the size. Assembly may repeat a position.
    if not in_order and (2 * distinct <= len(pairs) or not values[:-1].any(axis=1).all()):
        return False
    # A model has no idle inputs, outputs or equations, so one of the two indices skips no number.
    gapless = any(used[0] <= 1 and (np.diff(used) == 1).all() for used in map(np.unique, indices.T))
    spelled = all(_are_integers(cells[:2]) for _, cells in rows)
    needed = (_SORTED_TRIPLETS if in_order else _UNSORTED_TRIPLETS) // (1 + fractions)
    needed = needed if gapless else max(needed, _SORTED_TRIPLETS)
    return (gapless or (spelled and fractions)) and len(pairs) >= needed


def _ends_in_numbering(rows: list[Row], table: Array) -> bool:
    """Indices seldom come last, so they count only as integers behind fractions."""
    backward, mirrored = [(line, cells[::-1]) for line, cells in rows], table[:, ::-1]
    last = [cells[0] for _, cells in backward]
    if len(table) < _INDEX_ROWS or not (_are_integers(last) and _has_fractions(table)):
        return False
    return count_up(last) or (
        len(table) >= _UNSORTED_TRIPLETS and _lists_triplets(backward, mirrored)
    )


def _numbers_the_rows(rows: list[Row], table: Array) -> bool:
    first, rest = table[:, 0], table[:, 1:]
    if not rest.size or not _are_indices(first):
        return False
    spelled, fractions = _are_integers([cells[0] for _, cells in rows]), _has_fractions(rest)
    steps = np.diff(first.real)
    if first[0] in (0, 1) and (steps == 1).all():
        needed = _INDEX_ROWS - spelled - fractions
        return len(table) >= needed and bool(first[-1] != 1)  # 0, 1 begins a companion form
    # The numbers of nodes may start anywhere, and skip some.
    return spelled and fractions and len(table) >= _INDEX_ROWS and bool((steps > 0).all())
