"""Progress on the terminal, and everything in the log file."""

import io
import logging
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

log = logging.getLogger("bids_eegfmri")


def printable(text: str) -> str:
    """Text from a dataset must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", " ", text)


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported once, by the step that meets it."""


@contextmanager
def _attached(handler: logging.Handler) -> Iterator[None]:
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        with suppress(OSError):
            handler.close()


@contextmanager
def terminal_log(verbose: bool) -> Iterator[None]:
    """Progress goes to standard output, errors to standard error. Tracebacks go to neither."""
    log.setLevel(logging.DEBUG)
    log.propagate = False
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Units and labels may be more than the terminal's encoding holds.
        sys.stdout.reconfigure(errors="backslashreplace")
    progress, errors = logging.StreamHandler(sys.stdout), logging.StreamHandler(sys.stderr)
    progress.setLevel(logging.DEBUG if verbose else logging.INFO)
    progress.addFilter(
        lambda r: r.levelno < logging.ERROR and "Traceback (most" not in r.getMessage()
    )
    errors.setLevel(logging.ERROR)
    for handler in (progress, errors):
        handler.setFormatter(_Formatter("%(message)s"))
    with _attached(progress), _attached(errors):
        yield


@contextmanager
def file_log(path: Path) -> Iterator[None]:
    handler = _LogFile(path, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(_Formatter("%(asctime)s %(levelname)s %(message)s"))
    with _attached(handler):
        yield
