"""The steps of reading and writing, for the command line. They are not public."""

from ._kind import require_supported
from ._method import method_name
from ._model import check_roles, orient, read_model, read_part
from ._sizes import build, matrices, require_length
from ._stored import write_stored
from ._system import as_system
from ._values import Matrix, Variables
from ._write import ENDINGS, replacing, writable

__all__ = [
    "ENDINGS",
    "Matrix",
    "Variables",
    "as_system",
    "build",
    "check_roles",
    "matrices",
    "method_name",
    "orient",
    "read_model",
    "read_part",
    "replacing",
    "require_length",
    "require_supported",
    "writable",
    "write_stored",
]
