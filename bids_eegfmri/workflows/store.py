"""Results in the work folder, and the keys that say whether they are still valid."""

import hashlib
import mmap
import pickle
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

_ALIGNMENT = 64
_HASHED_BYTES = 2**20
_NUMERIC_LIBRARIES = ("numpy", "scipy", "mne", "nilearn")


def save(path: Path, value: Any) -> None:
    """Arrays go into a file beside the pickle, so that a reader pays only for those it touches."""
    buffers: list[pickle.PickleBuffer] = []
    content = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    extents = []
    with path.with_suffix(".arrays").open("wb") as stream:
        for buffer in buffers:
            extents.append((stream.tell(), buffer.raw().nbytes))
            stream.write(buffer.raw())
            stream.write(bytes(_ALIGNMENT - stream.tell() % _ALIGNMENT))
    path.write_bytes(pickle.dumps((extents, content)))


def load(path: Path) -> Any:
    extents, content = pickle.loads(path.read_bytes())
    if not extents:
        return pickle.loads(content)
    with path.with_suffix(".arrays").open("rb") as stream:
        arrays = memoryview(mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_COPY))
    return pickle.loads(content, buffers=[arrays[at : at + size] for at, size in extents])


def file_stamp(path: Path) -> str:
    """Changes when the file does. Large files go by their change time, which no tool can reset."""
    try:
        status = path.stat()
        if not path.is_file():
            return "folder"
        if status.st_size <= _HASHED_BYTES:
            return hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError:
        return "unreadable"
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


@cache
def _code_stamp() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return " ".join([*map(file_stamp, sources), *map(version, _NUMERIC_LIBRARIES)])


def _describe(value: Any) -> Iterator[str]:
    if isinstance(value, Path):
        yield f"{value} {file_stamp(value)}"
    elif is_dataclass(value):
        yield from _describe({item.name: getattr(value, item.name) for item in fields(value)})
    elif isinstance(value, Mapping):
        yield from _describe(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple):
        yield f"{len(value)} items"
        for item in value:
            yield from _describe(item)
    else:
        yield repr(value)


def cache_key(value: Any) -> str:
    """A digest of a value, of every file that it names, and of the code.

    Nipype alone would miss the data behind a header, a sidecar, and a new release.
    """
    text = "\n".join([_code_stamp(), *_describe(value)])
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()
