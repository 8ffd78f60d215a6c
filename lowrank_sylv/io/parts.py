"""The steps of reading and writing, for the command line. They are not public."""

from ._method import method_name
from ._model import read_model, read_part
from ._pairs import IDENTITY, pair_variables
from ._roles import LISTS, check_roles, orient
from ._second_order import is_second_order
from ._sizes import build, matrices, require_length
from ._stored import write_stored
from ._system import as_system, completed, fitted
from ._values import Matrix, Variables
from ._write import ENDINGS, replacing, writable

__all__ = [
    "ENDINGS",
    "IDENTITY",
    "LISTS",
    "Matrix",
    "Variables",
    "as_system",
    "build",
    "check_roles",
    "completed",
    "fitted",
    "is_second_order",
    "matrices",
    "method_name",
    "orient",
    "pair_variables",
    "read_model",
    "read_part",
    "replacing",
    "require_length",
    "writable",
    "write_stored",
]
