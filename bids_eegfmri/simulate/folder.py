"""The output folder: it keeps a list of what the simulator wrote, and nothing else is replaced."""

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bids_eegfmri.common.errors import CannotCreateError

LISTING = ".simulated-files"
TRUTH = "derivatives/truth"


class Folder:
    """Opening it removes an earlier simulation, but leaves others' derivatives alone."""

    def __init__(self, root: Path):
        self.root = root
        self._listing = root / LISTING
        try:
            root.mkdir(parents=True, exist_ok=True)
            self._clear()
            self._listing.write_text("")
        except OSError as error:
            raise CannotCreateError(
                f"The output folder cannot be made or written ({error.strerror})",
                "Name a new folder in a place where you may write.",
                root,
            ) from error

    def _clear(self) -> None:
        known = self._listing.is_file() and not self._listing.is_symlink()
        listed = (
            {LISTING, *self._listing.read_text(errors="replace").splitlines()} if known else set()
        )
        found = []
        for parent, folders, files in os.walk(self.root):
            links = [name for name in folders if Path(parent, name).is_symlink()]
            found += [
                Path(parent, name).relative_to(self.root).as_posix() for name in files + links
            ]
        foreign = sorted(
            name for name in found if name not in listed and not (known and _is_bystander(name))
        )
        if foreign:
            raise CannotCreateError(
                f"The folder holds files that the simulator did not write, such as {foreign[0]}",
                "Name a new or empty folder.",
                self.root,
            )
        for name in listed.intersection(found) - {LISTING}:
            (self.root / name).unlink()
            for folder in Path(name).parents[:-1]:
                if not any((self.root / folder).iterdir()):
                    (self.root / folder).rmdir()

    def claim(self, name: str) -> Path:
        """List a file before it is written, so that an interrupted run can be repeated."""
        with self._listing.open("a") as file:
            file.write(name + "\n")
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def text(self, name: str, text: str) -> None:
        self.claim(name).write_text(text + "\n", encoding="utf-8")

    def json(self, name: str, content: Mapping[str, Any]) -> None:
        self.text(name, json.dumps(content, indent=2, default=lambda array: array.tolist()))

    def table(self, name: str, columns: Mapping[str, Iterable[Any]]) -> None:
        rows = [list(columns), *(map(_cell, row) for row in zip(*columns.values(), strict=True))]
        self.text(name, "\n".join("\t".join(row) for row in rows))


def _is_bystander(name: str) -> bool:
    """Results that users keep inside the dataset, and what file browsers leave behind."""
    derived = name.startswith("derivatives/") and not f"{name}/".startswith(f"{TRUTH}/")
    return derived or Path(name).name == ".DS_Store"


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return np.format_float_positional(value, precision=9, trim="-")
    return "n/a" if value is None else str(value)
