"""Which scans of a session were made during which EEG recording.

Each rule sees what the rules before it left, and pairs nothing that it cannot tell apart.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeVar

from bids_eegfmri.common.scans import BoldTiming
from bids_eegfmri.dataset.sidecars import comparable
from bids_eegfmri.dataset.trains import Train

Rule = Literal["pairs", "entities", "times", "runs", "related", "count"]
Span = tuple[float, float]
A = TypeVar("A")
B = TypeVar("B")

# Markers minus volumes: a few may be lost, and dummy scans add some.
_SURPLUS = range(-2, 11)


@dataclass(frozen=True)
class Candidate:
    """An EEG recording or a scan. ``span_s`` is its start and end by scans.tsv."""

    name: str
    entities: Mapping[str, str]
    span_s: Span | None = None
    timing: BoldTiming | None = None

    def label(self, key: str) -> str | None:
        label = comparable(key, self.entities.get(key))
        return label.lower() if label else None


@dataclass
class Pairing:
    """``scans`` has each recording's scans in order; ``rules`` has what paired each scan.

    ``rivals`` names, for what stayed unpaired, the partners that could not be told apart.
    ``contradicted`` names, for a scan paired by name, the other recording that its time is in.
    """

    scans: dict[str, list[str]]
    rules: dict[str, Rule] = field(default_factory=dict)
    rivals: dict[str, set[str]] = field(default_factory=dict)
    contradicted: dict[str, str] = field(default_factory=dict)

    def add(self, eeg: str, bold: str, rule: Rule) -> None:
        self.scans[eeg].append(bold)
        self.rules[bold] = rule

    def doubt(self, links: Iterable[tuple[str, str]]) -> None:
        for eeg, bold in links:
            self.rivals.setdefault(eeg, set()).add(bold)
            self.rivals.setdefault(bold, set()).add(eeg)


def pair(
    eegs: Sequence[Candidate],
    bolds: Sequence[Candidate],
    trains_of: Callable[[str], Sequence[Train]],
    forced: Sequence[tuple[str | None, str | None]] = (),
) -> Pairing:
    """Pair by ``forced`` (None is no partner), entities, times, run numbers and volume counts.

    Names are unique across both lists. ``trains_of`` is called only if the counts are needed.
    """
    result = Pairing({eeg.name: [] for eeg in eegs})
    for eeg_name, bold_name in forced:
        if eeg_name and bold_name:
            result.add(eeg_name, bold_name, "pairs")
    settled = {name for row in forced for name in row}
    eegs = [eeg for eeg in _with_credible_times(eegs) if eeg.name not in settled]
    bolds = [bold for bold in _with_credible_times(bolds) if bold.name not in settled]
    _by_entities(eegs, bolds, result)
    _by_times(eegs, bolds, result)
    _by_runs(eegs, bolds, result)
    _by_counts(eegs, bolds, trains_of, result)
    paired = {*result.rules, *(name for name, scans in result.scans.items() if scans)}
    result.rivals = {
        name: names - paired for name, names in result.rivals.items() if name not in paired
    }
    return result


def _unique(links: Sequence[tuple[A, B]]) -> list[tuple[A, B]]:
    """The links whose two ends have no other link."""
    left, right = Counter(a for a, _ in links), Counter(b for _, b in links)
    return [(a, b) for a, b in links if left[a] == right[b] == 1]


def _agree(eeg: Candidate, bold: Candidate, key: str) -> bool:
    return eeg.label(key) == bold.label(key) or None in (eeg.label(key), bold.label(key))


def _by_entities(eegs: Sequence[Candidate], bolds: Sequence[Candidate], result: Pairing) -> None:
    # acq describes the amplifier in one name and the sequence in the other, so it may differ.
    for equal in (("task", "run", "acq"), ("task", "run"), ("task", "acq"), ("task",)):
        links = [
            (eeg.name, bold.name)
            for eeg in eegs
            for bold in bolds
            if not result.scans[eeg.name]
            and bold.name not in result.rules
            and all(eeg.label(key) == bold.label(key) for key in equal)
            and _agree(eeg, bold, "run")
        ]
        for eeg_name, bold_name in _unique(links):
            result.add(eeg_name, bold_name, "entities")
        result.doubt(links)


def _coincide(one: Span | None, other: Span | None) -> bool:
    """More than half of the shorter one lies in the other."""
    if one is None or other is None:
        return False
    shared = min(one[1], other[1]) - max(one[0], other[0])
    return shared > min(one[1] - one[0], other[1] - other[0]) / 2


def _with_credible_times(group: Sequence[Candidate]) -> list[Candidate]:
    """Two scans, or two recordings, at one time show that the times were anonymised."""
    return [
        Candidate(one.name, one.entities, None, one.timing)
        if any(_coincide(one.span_s, other.span_s) for other in group if other is not one)
        else one
        for one in group
    ]


def _by_times(eegs: Sequence[Candidate], bolds: Sequence[Candidate], result: Pairing) -> None:
    starts = {bold.name: bold.span_s[0] for bold in bolds if bold.span_s}
    # A recording's scans can be put in order only if all have times, and those agree with its own.
    inside = {
        eeg.name: [bold.name for bold in bolds if _coincide(eeg.span_s, bold.span_s)]
        for eeg in eegs
    }
    trusted = {name for name, scans in inside.items() if set(result.scans[name]) <= set(scans)}
    for bold in bolds:
        during = [name for name, scans in inside.items() if bold.name in scans]
        if len(during) != 1:
            result.doubt((name, bold.name) for name in during)
        elif bold.name in result.rules:
            if bold.name not in result.scans[during[0]]:
                result.contradicted[bold.name] = during[0]
        elif during[0] in trusted:
            result.add(during[0], bold.name, "times")
            result.scans[during[0]].sort(key=starts.__getitem__)


def _by_runs(eegs: Sequence[Candidate], bolds: Sequence[Candidate], result: Pairing) -> None:
    """A task's only recording, without a run number, covers all its numbered scans."""
    for eeg in eegs:
        task = eeg.label("task")
        scans = [bold for bold in bolds if bold.label("task") == task]
        runs = [bold.label("run") or "" for bold in scans]
        if (
            not result.scans[eeg.name]
            and eeg.label("run") is None
            and sum(other.label("task") == task for other in eegs) == 1
            and all(run.isdecimal() for run in runs)
            and len(set(runs)) == len(runs)
            and not any(bold.name in result.rules for bold in scans)
        ):
            for bold in sorted(scans, key=lambda bold: int(bold.label("run") or 0)):
                result.add(eeg.name, bold.name, "runs")


def _surplus(train: Train, timing: BoldTiming | None) -> int | None:
    """Markers minus volumes, or None if the train cannot be that scan."""
    if timing is None or abs(train.tr_s - timing.tr_s) > 1e-3:
        return None
    surplus = train.n_volumes - timing.n_volumes
    if timing.discarded_volumes and surplus == timing.discarded_volumes:
        return 0
    return surplus if surplus in _SURPLUS else None


def _related(eeg: Candidate, bold: Candidate) -> bool:
    """As ``task-ECON_run-1`` is to ``task-EC_run-1``."""
    shorter, longer = sorted((eeg.label("task") or "", bold.label("task") or ""), key=len)
    return longer.startswith(shorter) and _agree(eeg, bold, "run")


def _is_other_repeat(eeg: Candidate, bold: Candidate, bolds: Sequence[Candidate]) -> bool:
    """Another run of the same task, where the task's runs are equally long: no count can tell."""
    lengths = [
        other.timing.n_volumes
        for other in bolds
        if other.timing and other.label("task") == eeg.label("task") == bold.label("task")
    ]
    repeated = bold.timing is not None and lengths.count(bold.timing.n_volumes) > 1
    return repeated and not _agree(eeg, bold, "run")


def _by_counts(
    eegs: Sequence[Candidate],
    bolds: Sequence[Candidate],
    trains_of: Callable[[str], Sequence[Train]],
    result: Pairing,
) -> None:
    by_name = {item.name: item for item in (*eegs, *bolds)}
    left = [bold for bold in bolds if bold.name not in result.rules and bold.timing]
    starts: dict[str, float] = {}
    links: dict[tuple[tuple[str, Train], str], int] = {}
    for eeg in eegs if left else ():
        trains = trains_of(eeg.name)
        own = _unique(
            [
                (train, name)
                for train in trains
                for name in result.scans[eeg.name]
                if _surplus(train, by_name[name].timing) is not None
            ]
        )
        if len(own) < len(result.scans[eeg.name]):
            continue
        starts |= {name: train.start_s for train, name in own}
        links |= {
            ((eeg.name, train), bold.name): surplus
            for train in trains
            for bold in left
            if train not in dict(own)
            and (own or not _is_other_repeat(eeg, bold, bolds))
            and (surplus := _surplus(train, bold.timing)) is not None
        }

    def accept(chosen: Sequence[tuple[tuple[str, Train], str]], rule: Rule = "count") -> None:
        for place, name in _unique(chosen):
            result.add(place[0], name, rule)
            starts[name] = place[1].start_s
            result.scans[place[0]].sort(key=starts.__getitem__)
            for link in [link for link in links if link[0] == place or link[1] == name]:
                del links[link]

    accept([link for link in links if _related(by_name[link[0][0]], by_name[link[1]])], "related")
    # One protocol has one number of dummy scans: take the surplus that explains most.
    groups = {s: [link for link, surplus in links.items() if surplus == s] for s in _SURPLUS}
    explained = {
        surplus: min(len({a for a, _ in group}), len({b for _, b in group}))
        for surplus, group in groups.items()
    }
    best = [surplus for surplus, count in explained.items() if count == max(explained.values())]
    if 0 in best or len(best) == 1:
        accept(groups[0 if 0 in best else best[0]])
    accept(list(links))
    result.doubt((place[0], name) for place, name in links)
