"""A model with a file for each matrix: A.mtx, model.A or model_A.mtx, and so on."""

import re
from pathlib import Path
from typing import Any

from ..errors import InputError
from ._formats import naming, read_variables
from ._matrix import listing
from ._octave import HEADER
from ._roles import ROLE, role_names
from ._second_order import SECOND_ORDER_ROLE
from ._stored import has_factors
from ._time import RIVAL, SAMPLING_TIME
from ._values import Variables

_ALIASES = {"FULLA": "A", "MM": "E"}  # M.E.S.S. calls so the whole pencil of a flow
_ROLE = "|".join([ROLE, SECOND_ORDER_ROLE, SAMPLING_TIME, *_ALIASES])
_PAIR = r"[PQ]_?\d{1,9}"
_IN_FOLDER = re.compile(rf"(?P<role>{_ROLE}|{_PAIR})(\.[a-z][a-z]\w*)?(\.gz)?", re.IGNORECASE)
_ONE_MATRIX = "mtx|mm|npy|csv|tsv|txt|dat|r[sur]a"  # plant_a.mat and plant_b.mat are two models
_FAMILIES = (
    re.compile(rf"(?P<stem>.+)\.(?P<role>{_ROLE})(\.mtx)?(\.gz)?", re.IGNORECASE),
    re.compile(rf"(?P<stem>.+?)[_-](?P<role>{_ROLE})\.({_ONE_MATRIX})(\.gz)?", re.IGNORECASE),
)
_SOURCE_CODE = (".c", ".f", ".m")
_NO_DATA = (".png", ".jpg", ".pdf", ".svg", ".eps", ".fig", ".log")  # such as a picture of A
_HEAD = 1000  # bytes, within which Octave names its first variable


def model_files(path: Path) -> list[tuple[str, Path]]:
    """Return the roles and files of a model with a file for each matrix, or else nothing."""
    folder, files = (path, _in_folder(path)) if path.is_dir() else (path.parent, _family(path))
    return [(_ALIASES.get(m["role"].upper(), m["role"]), folder / m[0]) for m in files]


def _in_folder(path: Path) -> list[re.Match[str]]:
    files = _matching(path, _IN_FOLDER)
    if not role_names(dict.fromkeys(match["role"] for match in files)):
        pairs = [match for match in files if re.fullmatch(_PAIR, match["role"], re.IGNORECASE)]
        files = next(filter(None, (_matching(path, pattern) for pattern in _FAMILIES)), pairs)
    stems = sorted({match.groupdict().get("stem", "") for match in files})
    if len(stems) > 1:
        raise InputError(
            f"it holds the models {listing(stems)}. Add one name to the path: {path / stems[0]}"
        )
    if not files:
        raise InputError("it has no files named like A.mtx or model.A. Name a model's file.")
    return files


def _family(path: Path) -> list[re.Match[str]]:
    """`path` is their stem, or one of them."""
    for pattern in _FAMILIES:
        stem, least = path.name, 1
        if path.exists():
            if not (member := pattern.fullmatch(path.name)) or _is_workspace(path):
                continue
            stem, least = member["stem"], 2
        files = [match for match in _matching(path.parent, pattern) if match["stem"] == stem]
        if len(files) >= least:
            return files
    return []


def _matching(folder: Path, pattern: re.Pattern[str]) -> list[re.Match[str]]:
    files = [file for file in sorted(folder.iterdir()) if not file.name.startswith(".")]
    return [
        match
        for file in files
        if (match := pattern.fullmatch(file.name))
        and not (file.is_dir() or file.suffix.lower() in _NO_DATA or _is_code(file))
    ]


def _is_workspace(file: Path) -> bool:
    """Octave's plant_a.txt is a whole model, whatever else lies beside it."""
    if file.suffix.lower() not in (".txt", ".dat") or not file.is_file():
        return False
    with file.open(encoding="latin-1") as text:
        return bool(HEADER.search(text.read(_HEAD)))


def _is_code(file: Path) -> bool:
    """Tell the script model.m from the matrix M of a model whose endings are in lower case."""
    return file.suffix in _SOURCE_CODE and not file.with_suffix(".a").exists() and _fails(file)


def _fails(file: Path) -> bool:
    try:
        read_variables(file)
    except InputError:
        return True
    return False


def read_files(files: list[tuple[str, Path]]) -> Variables:
    model, roles = {}, {role.upper() for role, _ in files}
    for role, file in files:
        if role.upper() == "K" and "M" not in roles:  # a gain, perhaps, and no stiffness matrix
            continue
        if re.fullmatch(_PAIR, role, re.IGNORECASE) and roles & {"A", "B"}:  # Gramians, perhaps
            continue
        variables = read_variables(file)
        with naming(file):
            if rivals := [f.name for r, f in files if r.upper() == role.upper() and f != file]:
                raise InputError(f"it is ambiguous beside {listing(rivals)}. Keep one of them.")
            model[role] = sole(variables, role)
        if re.fullmatch(SAMPLING_TIME, role, re.IGNORECASE):
            model |= dict.fromkeys(_rivals(file, role), "")  # only their names count
    return model


def _rivals(file: Path, role: str) -> list[str]:
    """The variables beside a sampling time that cast doubt on it, such as that of model_t.txt."""
    stem = re.sub(rf"(?<![^._-]){role}(\.\w+)*$", "", file.name)
    pattern = re.compile(rf"{re.escape(stem)}({RIVAL})(\.\w+)*")
    return [match[1] for match in _matching(file.parent, pattern)]


def sole(variables: Variables, role: str) -> Any:
    """Return what a file holds for a role: the variable of that name, its only one, or factors."""
    names = [name for name in variables if len(variables) == 1 or name.upper() == role.upper()]
    if role in names or len(names) == 1:
        return variables[role if role in names else names[0]]
    if has_factors(variables):
        return variables
    raise InputError(f"it holds {listing(variables)}. Save only {role} in it.")
