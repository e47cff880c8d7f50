"""A recording's channels, from its header, its channels.tsv and the user's settings."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.common.signals import Role
from bids_eegfmri.dataset.formats.eeg_file import EegFile, microvolts_per
from bids_eegfmri.dataset.index import listing
from bids_eegfmri.dataset.roles import find_role, overrule, spelled
from bids_eegfmri.dataset.tables import is_missing, read_table, unquote
from bids_eegfmri.settings.dataset import ChannelSettings

MICROVOLTS = "µV"
_ELECTRICAL = ("eeg", "ecg", "eog", "emg", "loop")
_BIDS_TYPES = {"eeg": "EEG", "ecg": "ECG", "eog": "EOG", "emg": "EMG", "stim": "TRIG"}
_KEPT_TYPES = {
    "eog": ("HEOG", "VEOG"),
    "misc": ("AUDIO", "EYEGAZE", "GSR", "PPG", "PUPIL", "REF", "RESP", "SYSCLOCK", "TEMP"),
}


@dataclass(frozen=True)
class ChannelTable:
    """``scales`` take the file's values to ours. ``rows`` describe ours, as for a channels.tsv."""

    roles: tuple[Role, ...]
    scales: np.ndarray
    bad: dict[str, str]
    rows: list[dict[str, str]]


def read_channels(
    file: EegFile, path: Path | None, settings: ChannelSettings, record: StepRecord
) -> ChannelTable:
    rows = _match_rows(file.names, path, record)
    units = _units(file, rows, record)
    kinds = [
        own if is_missing(row.get("type")) else row["type"]
        for row, own in zip(rows, file.types, strict=True)
    ]
    roles = [
        find_role(name, kind, row.get("description", ""))
        for name, kind, row in zip(file.names, kinds, rows, strict=True)
    ]
    for index, unit in enumerate(units):
        if roles[index] == "eeg" and not is_missing(unit) and microvolts_per(unit) is None:
            roles[index] = "misc"
    roles = overrule(roles, file.names, "ecg", settings.ecg_channel, "--ecg-channel", file.path)
    roles = overrule(
        roles, file.names, "loop", settings.loop_channels, "--loop-channels", file.path
    )
    if "eeg" not in roles:
        raise BadDataError(
            f"None of its channels is EEG in a unit of voltage (units: {listing(set(units))})",
            "Correct the units in its header, or the types in channels.tsv.",
            file.path,
        )

    scales, bad, retyped, assumed = np.ones(len(rows)), {}, [], []
    for index, (name, role, row) in enumerate(zip(file.names, roles, rows, strict=True)):
        unit, kind = units[index], kinds[index].upper()
        if role in _ELECTRICAL and is_missing(unit):
            unit = MICROVOLTS
            assumed.append(name)
        if role != "stim" and (scale := microvolts_per(unit)):
            scales[index], unit = scale, MICROVOLTS
        new_kind = kind if kind in _KEPT_TYPES.get(role, ()) else _BIDS_TYPES.get(role, "MISC")
        if kind and new_kind != kind and (role != "misc" or kind == "EEG"):
            retyped.append(f"{name} ({kind}) as {role}")
        if row.get("status", "").lower() == "bad":
            reason = row.get("status_description")
            bad[name] = "marked bad in the source" if is_missing(reason) else str(reason)
        if role == "loop":
            row["description"] = "Carbon wire loop"
        row |= {"name": name, "type": new_kind, "units": unit or "n/a"}
    if retyped:
        record.info(f"Channels used otherwise than typed: {listing(retyped)}.")
    # EEGLAB files never state a unit, and hold microvolts by convention.
    if assumed and file.format != "EEGLAB":
        record.warn(f"No unit is given for {listing(assumed)}; microvolts are assumed.")
    return ChannelTable(tuple(roles), scales, bad, rows)


def _match_rows(names: list[str], path: Path | None, record: StepRecord) -> list[dict[str, str]]:
    """The table's row for each channel, by name; empty where it has none."""
    if path is None:
        return [{} for _ in names]
    table = read_table(path, required=("name",))
    listed = [spelled(unquote(row["name"]), names) for row in table]
    rows = {name: row for name, row in zip(listed, table, strict=True) if name}
    extra = [row["name"] for name, row in zip(listed, table, strict=True) if not name]
    missing = [name for name in names if name not in rows]
    if extra or missing:
        record.warn(
            f"{path.name} disagrees with the recording's header, which is followed. Only in the "
            f"table: {listing(extra)}. Only in the header: {listing(missing)}."
        )
    elif listed != names:
        record.warn(
            f"{path.name} orders the channels otherwise than the header, which is followed."
        )
    return [{key: unquote(value) for key, value in rows.get(name, {}).items()} for name in names]


def _units(file: EegFile, rows: list[dict[str, str]], record: StepRecord) -> list[str]:
    units, disputed = [], []
    for name, own, row in zip(file.names, file.units, rows, strict=True):
        stated = row.get("units", "")
        if file.format == "EEGLAB" and microvolts_per(stated):
            # Converters write V for any format, whereas EEGLAB's values are always microvolts.
            own = MICROVOLTS
        units.append(stated if is_missing(own) and not is_missing(stated) else own)
        if microvolts_per(stated) and microvolts_per(units[-1]) not in (
            None,
            microvolts_per(stated),
        ):
            disputed.append(f"{name} ({stated}, not {own})")
    if disputed:
        record.warn(
            f"channels.tsv gives other units than the recording, whose own are used: "
            f"{listing(disputed, 4)}."
        )
    return units
