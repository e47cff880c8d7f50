"""The table of a dual-array cap's wire bundles."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.common.signals import Bundle
from bids_eegfmri.dataset.roles import spelled
from bids_eegfmri.dataset.tables import is_missing, parse_number, read_table, unquote

_DIRECTIONS: dict[str, Literal["longitudinal", "transverse"]] = {
    "longitudinal": "longitudinal",
    "transverse": "transverse",
}


def read_bundles(path: Path, names: Sequence[str]) -> tuple[Bundle, ...]:
    """Bundles in the order of the table, each with its electrodes in the order of position."""
    members: dict[str, dict[float, str]] = {}
    directions: dict[str, str] = {}
    listed = set()
    for row in read_table(path, required=("name", "bundle", "direction", "position")):
        label, direction = row["bundle"], row["direction"].lower()
        if is_missing(label):
            continue
        name, position = spelled(unquote(row["name"]), names), parse_number(row["position"])
        if name is None:
            raise BadDataError(
                f"The recording has no channel '{row['name']}'",
                "Correct the name, or delete its row.",
                path,
            )
        if name in listed:
            raise BadDataError(f"{name} is listed twice", "Give it one bundle.", path)
        if direction not in _DIRECTIONS or directions.setdefault(label, direction) != direction:
            raise BadDataError(
                f"{name} has the direction '{row['direction']}'",
                f"Give all of bundle {label} one direction, longitudinal or transverse.",
                path,
            )
        if position is None or position in members.setdefault(label, {}):
            raise BadDataError(
                f"{name} has the position '{row['position']}'",
                f"Give each electrode of bundle {label} a number of its own.",
                path,
            )
        members[label][position] = name
        listed.add(name)
    if not members:
        raise BadDataError("It lists no bundle", "Add a row for each electrode.", path)
    return tuple(
        Bundle(label, _DIRECTIONS[directions[label]], tuple(own[key] for key in sorted(own)))
        for label, own in members.items()
    )
