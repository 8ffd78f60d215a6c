"""Commas in a table, which may mark decimals, thousands or columns."""

import re

from ..errors import InputError
from ._text import ENTRY, QUOTED, Row

_TELLING_ROWS = 3  # with fewer, two columns of integers often look like decimals by chance
_ONE_OR_TWO = "that may be one number or two"


def with_decimal_points(rows: list[Row], delimiter: str | None) -> list[Row]:
    """Replace decimal commas, unless a mark could as well separate thousands or columns."""
    commas, points = (
        [(k, cell) for k, cells in rows for cell in cells if mark in cell and ENTRY.match(cell)]
        for mark in ",."
    )
    if delimiter == "," and not commas:
        _refuse_split_decimals(rows)
    if commas and points:
        raise _ambiguous(*commas[0], f"line {points[0][0]} has a decimal point")
    if commas and delimiter is None and any(len(cells) == 1 for _, cells in rows):
        raise _ambiguous(*commas[0], "the comma may also separate two columns")
    # Semicolons go with decimal commas, and every other delimiter with decimal points.
    foreign = points if delimiter == ";" else commas
    if foreign and all(re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,]\d{3})+", c) for _, c in foreign):
        raise _ambiguous(*foreign[0], "its mark may separate decimals or thousands")
    return [(k, [cell.replace(",", ".") for cell in cells]) for k, cells in rows]


def _refuse_split_decimals(rows: list[Row]) -> None:
    """Refuse integers between commas that look like the halves of numbers such as 0,05."""
    if any("." in cell for _, cells in rows for cell in cells):
        return
    for k, cells in rows:
        for whole, fraction in zip(cells[::2], cells[1::2], strict=False):
            long = len(cells) == 2 and re.fullmatch(r"\d{3,}[1-9]|\d\d+[eEdD][+-]?\d+", fraction)
            if long or re.match(r"0\d", fraction) or (whole == "-0" and fraction.strip("-0")):
                raise _ambiguous(k, f"{whole},{fraction}", _ONE_OR_TWO)
    if len(rows) >= _TELLING_ROWS and may_be_decimals(rows):
        wholes, fractions = zip(*(cells for _, cells in rows), strict=True)
        k, cells = max(rows, key=lambda row: len(row[1][1]))
        longer = len(cells[1]) > max(len(whole.lstrip("+-")) for whole in wholes)
        if set(fractions) == {"0"} or (longer and "0" not in fractions):
            raise _ambiguous(k, ",".join(cells), _ONE_OR_TWO)


def may_be_decimals(rows: list[Row]) -> bool:
    """Whether two columns of integers could as well be one column with decimal commas."""
    if not all(re.fullmatch(r"-?\d+,\d+", ",".join(cells)) and cells[1:] for _, cells in rows):
        return False
    fractions = {cells[1] for _, cells in rows}
    # A writer of decimals drops the zeros at their end, or gives all of them one length.
    trimmed = not any(fraction.endswith("0") for fraction in fractions - {"0"})
    return (trimmed or len(set(map(len, fractions))) == 1) and fractions != {"0", "1"}


def _ambiguous(line: int, cell: str, why: str) -> InputError:
    return InputError(
        f"it is ambiguous: line {line} has {cell[:QUOTED]!r}, and {why}. Save it with commas "
        "between the columns, a decimal point in the numbers, and no thousands separator."
    )
