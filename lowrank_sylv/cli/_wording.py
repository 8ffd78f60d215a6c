"""The library's messages name its keywords and count from 0. Here they name flags and files."""

import re
from collections.abc import Callable

_SWITCHES = "keep_unstable|match_dc|truncated|collocated|pad"
_KEYWORDS = "rtol|tol|maxiter|max_rank|keep_unstable|match_dc"
_ALONE = r"(?<!\S)({})(?=[,.;:]?(?:\s|$))"  # a word, and no part of a path or a flag


def flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


_RULES: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
    (r"balanced_truncation\(\.\.\., (\w+=True)\)", r"reduce \1"),
    (rf"\b({_SWITCHES})=True\b", lambda m: flag(m[1])),
    (r'\b(method|inner|linear_solver)="([\w-]+)"', lambda m: f"{flag(m[1])} {m[2]}"),
    (r"\bmor\.interpolation\b", "reduce --band LOW HIGH"),
    (r"\bUse balanced_truncation or birka", "Leave out --band"),
    (r"\bx0=solution\.X", "a saved iterate, with --x0"),
    (r"(?<= )dt=(?=[, ])", "--dt"),
    (r"\bPass C as a LowRank", "Give C as -U and -V"),
    (r", or a solver of your own| Pass a linear_solver of your own\.", ""),
    (r"the system's rtol", "rtol"),
    (_ALONE.format(_KEYWORDS), lambda m: flag(m[1])),
    (r"^(order|band|dt|inner)(?= is | must )", lambda m: flag(m[1])),
    (r"\b([NMPQ])(?: of terms)?\[(\d+)\]", lambda m: f"{m[1]}{int(m[2]) + 1}"),
]


def in_flags(message: str) -> str:
    for pattern, replacement in _RULES:
        message = re.sub(pattern, replacement, message)
    return message
