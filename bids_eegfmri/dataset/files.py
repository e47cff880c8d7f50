"""Opening input files: every way in which that fails, as one message."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bids_eegfmri.common.errors import BadDataError, InputOutputError, MissingInputError

_FETCH = "Fetch it with 'datalad get', 'git annex get' or 'git lfs pull'."
_POINTERS = (b"/annex/objects/", b"version https://git-lfs")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the system's refusal to read a file into a fault that names it."""
    try:
        yield
    except (FileNotFoundError, NotADirectoryError) as error:
        if not path.is_symlink():
            raise MissingInputError(
                "The file does not exist", "Check the path, or restore the file.", path
            ) from error
        target = path.readlink()
        if "annex" in target.parts:
            raise MissingInputError(
                "This git-annex link's content has not been fetched", _FETCH, path
            ) from error
        raise MissingInputError(
            f"This link points to {target}, which does not exist",
            "Mend the link; in a container, mount its target too.",
            path,
        ) from error
    except IsADirectoryError as error:
        raise MissingInputError("This is a folder", "Name a file.", path) from error
    except PermissionError as error:
        raise MissingInputError(
            "Permission to read it is denied", "Ask its owner for read access.", path
        ) from error
    except OSError as error:
        raise InputOutputError(
            f"Reading failed ({error.strerror or error})",
            "Check the disk or network share, and run again.",
            path,
        ) from error


def require_file(path: Path, *, may_be_empty: bool = False) -> int:
    """The size in bytes of a file whose content is really there."""
    with reading(path):
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise MissingInputError("This is not a regular file", "Name a file.", path)
        with path.open("rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            head = stream.read(128)
    if size < 1024 and (head.startswith(_POINTERS) or b".git/annex/objects/" in head):
        raise MissingInputError("This is a placeholder for content not yet fetched", _FETCH, path)
    if size == 0 and not may_be_empty:
        raise BadDataError("The file is empty", "Copy or download it again.", path)
    return size
