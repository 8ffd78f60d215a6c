"""The matrices of a model, from one file, a folder, or the files model.A, model.B, ..."""

import re
from pathlib import Path
from typing import Any

from scipy import sparse

from ..errors import InputError
from ._formats import PathLike, as_path, naming, read_variables
from ._kind import SAMPLING_TIME, sampling_time, with_stiffness
from ._matrix import listing, named, require_matrix, walk
from ._roles import ROLE, coefficient, collect, role_names, terms
from ._stored import field, has_factors, stored_content
from ._values import UNNAMED, Matrix, Variables, is_matrix

_ROLE = f"{ROLE}|K|{SAMPLING_TIME}"
_IN_FOLDER = re.compile(rf"(?P<role>{_ROLE})(\.[a-z][a-z]\w*)?(\.gz)?", re.IGNORECASE)
_OBERWOLFACH = re.compile(rf"(?P<stem>.+)\.(?P<role>{_ROLE})(\.mtx)?(\.gz)?", re.IGNORECASE)
_SOURCE_CODE = (".c", ".f", ".m")


def read_model(path: PathLike) -> Variables:
    """Return those of A, B, C, D, E, F (matrices) and N, M (lists of them) that `path` holds.

    `path` is a file with named variables, a folder with A.mtx, N1.mtx and so on, or for the
    files model.A, model.B, ... their stem, their folder or any one of them. An empty matrix
    counts as absent, and a struct with the fields U, V and perhaps core is a `LowRank`. Shapes
    are neither checked nor changed, and a matrix may be `Deferred`; see `build` and `orient`.
    Beside the matrices, "equation" is the kind that a file of ours names, "dt" the sampling time
    of a discrete-time model, and "K" the stiffness matrix of a second-order one.
    """
    with naming(path):
        files = _files(as_path(path))
    variables = _read_files(files) if files else read_variables(path)
    with naming(path):
        if UNNAMED in variables:
            require_matrix(UNNAMED, variables[UNNAMED])
            raise InputError(
                "it holds one matrix without a name, and not a model. Give a folder with A.mtx, "
                "B.mtx, ..., or name the files model.A, model.B, ..."
            )
        if stored_content(variables) == "equation":
            return collect(variables) | {"equation": field(variables, "equation", str)}
        if model := collect(scope := _scope(variables)):
            return with_stiffness(model, scope) | sampling_time(scope, variables)
        raise InputError(
            f"it holds {listing(label for label, _ in walk(variables))}. "
            "Save the matrices of the model as A, B, C, D, E, F, N and M."
        )


def read_part(path: PathLike, role: str, name: str | None = None) -> Any:
    """Return the matrix for one role, or for N and M the list of them, from a file of its own."""
    variables = read_variables(path)
    with naming(path):
        if name is None:
            value = _sole(variables, role)
        else:
            found = dict(walk(variables))
            value = found[named(found, name)]
        return terms(role, value) if role in "NM" else coefficient(role, value)


def check_roles(model: Variables, name: str, needed: str, allowed: str, purpose: str) -> None:
    """Refuse a model that lacks a matrix, or has one that it would be wrong to leave out."""
    model = {role: value for role, value in model.items() if role not in ("dt", "K")}
    if missing := [role for role in needed if role not in model]:
        raise InputError(
            f"There is no {' and no '.join(missing)} in {name}. Of a model's matrices it has "
            f"only {listing(model)}. Add or rename what is missing for {purpose}."
        )
    if extra := [role for role in model if role not in needed + allowed]:
        hint = " A mass matrix must be named E." if "M" in extra else ""
        raise InputError(
            f"Remove {' and '.join(extra)} from {name}: there is no such matrix in {purpose}.{hint}"
        )


def orient(matrix: Matrix, n: int, axis: int) -> Matrix:
    """Transpose a vector of length n that lies the wrong way, and leave any other matrix alone.

    `axis` is the one that must have length n: 0 for an input matrix B, 1 for an output matrix C.
    """
    if not is_matrix(matrix) or matrix.shape != ((1, n), (n, 1))[axis]:
        return matrix
    return sparse.csr_array(matrix.T) if sparse.issparse(matrix) else matrix.T


def _files(path: Path) -> list[tuple[str, Path]]:
    """Return the roles and files of a model with a file for each matrix, or else nothing."""
    if path.is_dir():
        files = _matching(path, _IN_FOLDER)
        if not role_names(dict.fromkeys(match["role"] for match in files)):
            files = _matching(path, _OBERWOLFACH)
        stems = sorted({match.groupdict().get("stem", "") for match in files})
        if len(stems) > 1:
            raise InputError(f"it holds the models {listing(stems)}. Add one name to the path.")
        if not files:
            raise InputError("it has no files named like A.mtx or model.A. Name a model's file.")
        return [(match["role"], path / match[0]) for match in files]
    stem = path.name
    if path.exists():
        if not (member := _OBERWOLFACH.fullmatch(path.name)):
            return []
        stem = member["stem"]
    files = [match for match in _matching(path.parent, _OBERWOLFACH) if match["stem"] == stem]
    alone = path.exists() and len(files) < 2
    return [] if alone else [(match["role"], path.with_name(match[0])) for match in files]


def _matching(folder: Path, pattern: re.Pattern[str]) -> list[re.Match[str]]:
    files = [file for file in sorted(folder.iterdir()) if not file.name.startswith(".")]
    return [
        match
        for file in files
        if (match := pattern.fullmatch(file.name)) and not file.is_dir() and not _is_code(file)
    ]


def _is_code(file: Path) -> bool:
    """Tell the script model.m from the matrix M of a model whose endings are in lower case."""
    return file.suffix in _SOURCE_CODE and not file.with_suffix(".a").exists() and _fails(file)


def _fails(file: Path) -> bool:
    try:
        read_variables(file)
    except InputError:
        return True
    return False


def _read_files(files: list[tuple[str, Path]]) -> Variables:
    model, roles = {}, {role.upper() for role, _ in files}
    for role, file in files:
        if role.upper() == "K" and "M" not in roles:  # a gain, perhaps, and no stiffness matrix
            continue
        variables = read_variables(file)
        with naming(file):
            if rivals := [f.name for r, f in files if r.upper() == role.upper() and f != file]:
                raise InputError(f"it is ambiguous beside {listing(rivals)}. Keep one of them.")
            model[role] = _sole(variables, role)
    return model


def _sole(variables: Variables, role: str) -> Any:
    """Return what a file holds for a role: the variable of that name, its only one, or factors."""
    names = [name for name in variables if len(variables) == 1 or name.upper() == role.upper()]
    if role in names or len(names) == 1:
        return variables[role if role in names else names[0]]
    if has_factors(variables):
        return variables
    raise InputError(f"it holds {listing(variables)}. Save only {role} in it.")


def _scope(variables: Variables) -> Variables:
    """Return the variables themselves, or the fields of the one struct that holds the model."""
    scopes = {"the top level": variables}
    scopes |= {label: value for label, value in walk(variables) if isinstance(value, dict)}
    with_A = [label for label, scope in scopes.items() if "A" in scope or "a" in scope]
    labels = with_A or [label for label, scope in scopes.items() if role_names(scope)]
    # An N beside the struct may belong to the model, and leaving it out would change the answer.
    beside = [name for name in role_names(variables) if name.isupper()]
    if beside and "the top level" not in labels:
        labels.append(f"{listing(beside)} at the top level")
    if len(labels) > 1:
        raise InputError(
            f"it is ambiguous: the model may be in {' or in '.join(labels)}. "
            "Save one model on its own, as with save('model.mat', '-struct', 'sys')."
        )
    return scopes[labels[0]] if labels else {}
