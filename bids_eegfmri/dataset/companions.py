"""The tables that belong to an EEG recording."""

from dataclasses import dataclass
from pathlib import Path

from bids_eegfmri.dataset.sidecars import applicable, nearest, split_name


@dataclass(frozen=True)
class Companions:
    channels: Path | None
    events: Path | None
    event_sidecars: tuple[Path, ...]
    electrodes: Path | None
    coordsystem: Path | None
    bundles: Path | None
    physio: tuple[Path, ...]

    def files(self) -> list[Path]:
        single = (self.channels, self.events, self.electrodes, self.coordsystem, self.bundles)
        return [*filter(None, single), *self.event_sidecars, *self.physio]


def find_companions(root: Path, path: Path) -> Companions:
    electrodes = next(reversed(applicable(root, path, "electrodes.tsv", free=("space",))), None)
    space = split_name(electrodes.name)[0].get("space") if electrodes else None
    systems = [
        file
        for file in applicable(root, path, "coordsystem.json", free=("space",))
        if split_name(file.name)[0].get("space") in (space, None)
    ]
    return Companions(
        nearest(root, path, "channels.tsv"),
        nearest(root, path, "events.tsv"),
        tuple(applicable(root, path, "events.json")),
        electrodes,
        systems[-1] if systems else None,
        nearest(root, path, "bundles.tsv"),
        tuple(physio_files(root, path)),
    )


def physio_tables(root: Path, path: Path) -> list[Path]:
    """The physiological recordings beside an EEG or BOLD file."""
    tables = applicable(root, path, "physio.tsv.gz", free=("recording",))
    return [table for table in tables if table.parent == path.parent]


def physio_files(root: Path, path: Path) -> list[Path]:
    """Those of them that have been fetched, and their sidecars."""
    return [
        file
        for table in physio_tables(root, path)
        if table.exists()
        for file in (table, *applicable(root, table, "physio.json"))
    ]
