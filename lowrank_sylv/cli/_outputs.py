"""The files that a command writes. They are checked before the work, so that none of it is lost."""

import argparse
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..io.parts import ENDINGS, replacing, writable
from ..plot import import_matplotlib
from ._model import input_files

_PICTURES = (".png", ".pdf", ".svg")
_INCHES, _DPI = (11, 4.2), 120  # two panels that fit the width of a laptop's screen


def add_output_arguments(parser: argparse.ArgumentParser, result: str, picture: str) -> None:
    parser.add_argument(
        "-o", "--output", metavar="OUT", help=f"write {result} to a .npz or .mat file"
    )
    parser.add_argument("--plot", metavar="FILE", help=f"draw {picture} (.png, .pdf or .svg)")


def check_outputs(args: argparse.Namespace) -> None:
    if args.output is not None:
        target = writable(args.output, ENDINGS)
        inputs = filter(os.path.exists, input_files(args))
        if os.path.exists(target) and any(map(target.samefile, inputs)):
            raise InputError(f"Cannot write {args.output}: it is an input. Choose another name.")
    if args.plot is not None:
        writable(args.plot, _PICTURES)
        import_matplotlib("figure")


@contextmanager
def panels(path: str, title: str, count: int = 2) -> Iterator[Any]:
    """Yield axes side by side, and save them. This needs no display."""
    figure = import_matplotlib("figure").Figure(figsize=_INCHES, layout="constrained")
    figure.suptitle(title, parse_math=False)
    yield figure.subplots(1, count)
    with replacing(path, _PICTURES) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=_DPI)
