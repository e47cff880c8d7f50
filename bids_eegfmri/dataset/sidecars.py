"""BIDS file names, and the files that apply to a data file by the inheritance principle."""

import os
from pathlib import Path
from typing import Any

from bids_eegfmri.dataset.files import reading
from bids_eegfmri.dataset.tables import read_json


def split_name(name: str) -> tuple[dict[str, str], str, str]:
    """Entities by their short keys (``sub``, ``acq``), suffix, and extension with its dot."""
    *pairs, last = name.split("_")
    suffix, dot, extension = last.partition(".")
    return (
        {key: value for key, _, value in (p.partition("-") for p in pairs)},
        suffix,
        dot + extension,
    )


def comparable(key: str, label: str | None) -> str | None:
    """A label in the form in which ``run-1`` equals ``run-01``."""
    if label is not None and key in ("run", "echo") and label.isdecimal():
        return str(int(label))
    return label


def applicable(root: Path, path: Path, tail: str, *, free: tuple[str, ...] = ()) -> list[Path]:
    """Files such as ``*_channels.tsv`` that apply to ``path``, from the root's to the nearest.

    Entities named in ``free``, such as ``space``, may be there although ``path`` lacks them.
    """
    own = {key: comparable(key, label) for key, label in split_name(path.name)[0].items()}
    found = []
    for parent in reversed(path.relative_to(root).parents):
        with reading(root / parent), os.scandir(root / parent) as files:
            names = [file.name for file in files if "." in file.name]
        level = []
        for name in names:
            if name.startswith(".") or name.rsplit("_", 1)[-1].lower() != tail.lower():
                continue
            entities = split_name(name)[0]
            if all(k in free or own.get(k) == comparable(k, v) for k, v in entities.items()):
                level.append((len(entities), name))
        found += [root / parent / name for _, name in sorted(level)]
    return found


def nearest(root: Path, path: Path, tail: str) -> Path | None:
    """The one table that applies; unlike JSON sidecars, tables are not merged."""
    return next(reversed(applicable(root, path, tail)), None)


def read_metadata(root: Path, path: Path) -> tuple[dict[str, Any], list[Path]]:
    """The merged JSON sidecars of a file, and their paths."""
    sidecars = applicable(root, path, f"{split_name(path.name)[1]}.json")
    metadata: dict[str, Any] = {}
    for sidecar in sidecars:
        metadata |= read_json(sidecar)
    return metadata, sidecars


def lookup(metadata: dict[str, Any], key: str) -> Any:
    """A sidecar's value, whatever the letter case of its key; None if it has none."""
    for name in reversed(metadata):
        if name.strip().lower() == key.lower():
            return metadata[name]
    return None
