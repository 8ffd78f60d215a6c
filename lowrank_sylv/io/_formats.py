"""The one door for files: unpack, tell the format from the content, and call its reader."""

import gzip
import io
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from ..errors import InputError
from . import _delimited, _harwell_boeing, _mat, _mat_hdf5, _matrix_market, _numpy, _octave
from ._limit import Budget
from ._text import decode
from ._values import Variables, damaged, library_errors

PathLike: TypeAlias = str | os.PathLike[str]

_BINARY: dict[bytes, Callable[[bytes], Variables]] = {
    rb"\x93NUMPY": _numpy.read_npy,
    rb"PK(\x03\x04|\x05\x06)": _numpy.read_npz,
    rb".{124}(\x00\x01IM|\x01\x00MI)": _mat.read_v5,
    rb".{124}(\x00\x02IM|\x02\x00MI)": _mat_hdf5.read,
}
_TEXT = {
    _octave.HEADER: _octave.read,
    _matrix_market.BANNER: _matrix_market.read,
    _harwell_boeing.HEADER: _harwell_boeing.read,
}
_REFUSED = {
    rb"Octave-1-[LB]": "in Octave's binary format. Load it in Octave and save it with save -v7",
    rb"\x89HDF": "HDF5, but not a MAT v7.3 file. Save it with save -v7, or scipy.io.savemat",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded. Save it with scipy.io.savemat",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|\x1f\x8b|.{257}ustar": (
        "an archive, or compressed with something other than one gzip. Unpack it first"
    ),
    rb"MATLAB \d\.\d MAT-file": "a MAT file with a damaged or cut header. Copy it again, as binary",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the file itself with git lfs pull",
}
_CHUNK = 2**20  # bytes read between two looks at the limit
_UNKNOWN = "in no format that we read, or damaged. Save it as a MAT, Matrix Market or .npy file"


def read_variables(path: PathLike) -> Variables:
    """Return every variable of a file by name, with the same types for every format.

    Numbers are float64 or complex128: a ``csr_array``, or an ndarray of at least two dimensions
    (a scalar is 1 × 1, a vector with one dimension a column). Text is a str, a cell array a
    list and a struct a dict. A matrix of a hollow size is `Deferred`, and anything else is
    `Unreadable`. In a format without names, the one matrix has the key `UNNAMED`.
    """
    with naming(path):
        return parse(_content(as_path(path)), str(path))


def parse(content: bytes, name: str = "A table") -> Variables:
    """Do the same for the content of a file."""
    if content.startswith(b"\x1f\x8b"):
        content = _gunzip(content)
    if not content:
        raise damaged("it is empty")
    for signature, read_binary in _BINARY.items():
        if re.match(signature, content, re.DOTALL):
            return read_binary(content)
    for signature, refusal in _REFUSED.items():
        if re.match(signature, content, re.DOTALL):
            raise InputError(f"it is {refusal}.")
    if _mat.is_v4(content):
        return _mat.read_v4(content)
    if (text := decode(content)) is None:
        raise InputError(f"it is {_UNKNOWN}.")
    # A comment or a string may quote the mark of another format, so the earliest mark decides.
    marks = {match.start(): read for mark, read in _TEXT.items() if (match := mark.search(text))}
    return marks[min(marks)](text) if marks else _delimited.read(text, name)


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise InputError("that is not a path. Give the name of a file, as a str or a Path.")
    return Path(os.path.expanduser(path))


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the name of the file before a reader's complaint about "it"."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot read {path}: {error}") from error.__cause__
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except MemoryError as error:
        raise InputError(
            f"Cannot read {path}: memory ran out. Save only the matrices that you need."
        ) from error


def _content(path: Path) -> bytes:
    if path.is_dir():
        raise InputError("it is a folder. Name one file in it.")
    Budget().claim(size := path.stat().st_size, f"its size of {size} bytes")
    if path.is_file():
        return path.read_bytes()
    with path.open("rb") as pipe:  # which does not know its size
        return b"".join(_chunks(pipe))


def _gunzip(content: bytes) -> bytes:
    with library_errors("gzip"):
        # The size that gzip records wraps around at 4 GiB, so measure it, keeping nothing.
        for _ in _chunks(gzip.GzipFile(fileobj=io.BytesIO(content))):
            pass
        return gzip.decompress(content)


def _chunks(stream: io.BufferedIOBase) -> Iterator[bytes]:
    budget = Budget()
    while chunk := stream.read(_CHUNK):
        budget.claim(len(chunk), "its unpacked content")
        yield chunk
