"""Which events are spikes, and of which type."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from bids_eegfmri.common.events import Event, Spike

_USUAL = re.compile(
    r"\b((poly)?spikes?((and)?(slow)?waves?)?|spk|ieds?|sharps?(waves?)?|g?p?swds?|g?psw|gsw"
    r"|epileptiform|interictal (discharge|event)s?)\b"
)
_DENIED = re.compile(r"\b(no|non|not|without|free|bad|art[ie]facts?|gradient|false|rejected)\b")
# BrainVision's marker types, which say nothing about the event.
_PREFIX = re.compile(r"^((Comment|Stimulus|Response|User ?Defined|Marker|Annotation)/)+", re.I)
_EDGE = re.compile(r"(.+?)[ _-]*(?:(start|onset|begin)|end|offset|stop)", re.I)
_NEVER_LABELS = {"onset", "duration", "sample", "response_time", "stim_file"}
_LONGEST_S = 600.0


def spike_type(label: str, pattern: str | None) -> str | None:
    """The type of spike that a label names, if any; ``pattern`` replaces the usual names."""
    name = " ".join(_PREFIX.sub("", label.strip()).replace("/", " ").split())
    if pattern is None:
        # Both as it is and split at its capitals, as in leftTemporalSpike.
        spellings = f"{name} {re.sub('(?<=[a-z])(?=[A-Z])', ' ', name)}"
        words = " ".join(re.findall("[a-z]+", spellings.lower()))
        return name if _USUAL.search(words) and not _DENIED.search(words) else None
    # A code must match whole: 7 is neither 17 nor R127.
    whole_numbers = rf"(?:(?<!\d)|(?!\d))(?:{pattern.removeprefix('(?i)')})(?:(?!\d)|(?<!\d))"
    texts = (label, _PREFIX.sub("", label), name)
    found = any(re.search(whole_numbers, text, re.I) for text in texts)
    return name or label if found and label != "n/a" else None


def select_marked(events: Iterable[Event], pattern: str | None) -> list[Spike]:
    """The spikes among the events, in order; a ``start`` and ``end`` pair becomes one."""
    spikes: list[Spike] = []
    started: dict[str, int] = {}
    types: dict[str, str | None] = {}
    for event in sorted(events, key=lambda event: event.onset_s):
        if event.label not in types:
            types[event.label] = spike_type(event.label, pattern)
        if (name := types[event.label]) is None:
            continue
        edge = _EDGE.fullmatch(name)
        if edge and not edge[2]:
            index = started.pop(type_key(edge[1]), None)
            if index is not None and event.onset_s - spikes[index].onset_s < _LONGEST_S:
                duration_s = event.onset_s - spikes[index].onset_s
                spikes[index] = replace(spikes[index], duration_s=duration_s)
            continue
        name = edge[1] if edge else name
        started[type_key(name)] = len(spikes)
        spikes.append(Spike(event.onset_s, event.duration_s, name, "marked"))
    return spikes


def label_in_row(row: Mapping[str, str], pattern: str | None) -> str | None:
    """A table row's spike label from whichever column has one, or that is ticked under one."""
    for column, cell in row.items():
        if column.lower() in _NEVER_LABELS:
            continue
        # A sentence or a file's name that mentions spikes is not a mark.
        if len(cell.split()) <= 5 and not re.search(r"\.[a-zA-Z]\w{1,3}$", cell):
            is_code = re.fullmatch(r"[-+.\d]+", cell)
            if spike_type(cell, pattern) and (
                not is_code or re.fullmatch(pattern or "", cell, re.I)
            ):
                return cell
        if cell.lower() in ("1", "true", "yes", "y", "x") and spike_type(column, pattern):
            return column
    return None


def type_key(name: str) -> str:
    """What the spellings of one type have in common."""
    return re.sub(r"[\s_-]+", "", name).casefold()


def one_spelling(spikes: Sequence[Spike]) -> list[Spike]:
    """The spikes in order, each type spelled as it first is."""
    names: dict[str, str] = {}
    return [
        replace(spike, trial_type=names.setdefault(type_key(spike.trial_type), spike.trial_type))
        for spike in sorted(spikes, key=lambda spike: spike.onset_s)
    ]
