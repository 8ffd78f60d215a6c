"""A progress bar for a reduction, from the records that its loops write to the log."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .. import mor


class _Steps(logging.Handler):
    def __init__(self, bar: Any) -> None:
        super().__init__()
        self.bar = bar

    def emit(self, record: logging.LogRecord) -> None:
        self.bar.set_postfix_str(record.getMessage(), refresh=False)
        self.bar.update()


@contextmanager
def reduction_bar() -> Iterator[None]:
    """It is shown only on a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    from tqdm import tqdm

    log = logging.getLogger(mor.__name__)
    with tqdm(desc="reduce", unit=" steps", miniters=1) as bar:
        handler, level = _Steps(bar), log.level
        log.addHandler(handler)
        log.setLevel(logging.DEBUG)
        try:
            yield
        finally:
            log.setLevel(level)
            log.removeHandler(handler)
