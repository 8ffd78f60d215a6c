"""The matrices of a model, from one file, a folder, or the files model.A, model.B, ..."""

from typing import Any

from ..errors import InputError
from ._folder import model_files, read_files, sole
from ._formats import PathLike, as_path, naming, read_variables
from ._matrix import listing, named, require_matrix, walk
from ._pairs import with_pairs
from ._roles import LISTS, coefficient, collect, role_names, terms
from ._second_order import with_stiffness
from ._stored import field, stored_content
from ._time import sampling_times
from ._values import UNNAMED, Variables


def read_model(path: PathLike) -> Variables:
    """Return those of A, B, C, D, E, F (matrices) and N, M (lists of them) that `path` holds.

    `path` is a file with named variables, a folder with A.mtx, N1.mtx and so on, or for the
    files model.A, model.B, ... their stem, their folder or any one of them. An empty matrix
    counts as absent, and a struct with the fields U, V and perhaps core is a `LowRank`. Shapes
    are neither checked nor changed, and a matrix may be `Deferred`; see `build` and `orient`.
    Beside the matrices, "equation" is the kind that a file of ours names, and "dt" holds what
    may be a sampling time. A model of second order has K, and perhaps Cp and Cv. A list of terms
    has the lists P and Q.
    """
    with naming(path):
        files = model_files(as_path(path))
    variables = read_files(files) if files else read_variables(path)
    with naming(path):
        if UNNAMED in variables:
            require_matrix(UNNAMED, variables[UNNAMED])
            raise InputError(
                "it holds one matrix without a name, and not a model. Give a folder with A.mtx, "
                "B.mtx, ..., or name the files model.A, model.B, ..."
            )
        if (content := stored_content(variables)) == "solution":
            raise InputError("it holds a solution, and not a model. Give the model's own file.")
        if content == "equation":
            kind = {"equation": field(variables, "equation", str)}
            return with_pairs(collect(variables), variables) | kind
        scope = _scope(variables)
        if model := with_pairs(collect(scope), scope):
            return with_stiffness(model, scope) | sampling_times(scope, variables)
        raise InputError(
            f"it holds {listing(label for label, _ in walk(variables))}. "
            "Save the matrices of the model as A, B, C, D, E, F, N and M."
        )


def read_part(path: PathLike, role: str, name: str | None = None) -> Any:
    """Return the matrix for one role, or the list of its terms, from a file of its own."""
    variables = read_variables(path)
    with naming(path):
        if name is None:
            value = sole(variables, role)
        else:
            found = dict(walk(variables))
            value = found[named(found, name)]
        return terms(role, value) if role in LISTS else coefficient(role, value)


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
    return scopes[labels[0]] if labels else variables
