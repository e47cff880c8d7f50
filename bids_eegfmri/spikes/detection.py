"""Spike detection: by templates from the marked spikes, or from clusters of sharp transients."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import signal as dsp

from bids_eegfmri.common.events import Event, Spike, span_mask
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.common.signals import Signal
from bids_eegfmri.heartbeat.components import leading_components
from bids_eegfmri.heartbeat.traces import cut, lags
from bids_eegfmri.spikes.matching import APART_S, Matches, WhiteEeg
from bids_eegfmri.spikes.vetting import mean_spike, objection

_BAND_HZ = (2.0, 45.0)
_N_COMPONENTS = 48
_MIN_DURATION_S = 10.0
_MIN_SHARPNESS = 4.0
_MAX_CANDIDATES = 1500
_MAX_CLUSTERS = 12
_MIN_CLUSTER = 3
_SELF_EVIDENT = 12
_MIN_CLUSTER_SCORE = 7.0
_MIN_MARKED_SCORE = 6.0
_SAME_MAP = 0.6
_LONGEST_MARK_S = 0.6


def detect_spikes(
    signal: Signal,
    marked: Sequence[Spike],
    record: StepRecord,
    *,
    bad_spans: Sequence[Event] = (),
    others_s: Mapping[str, np.ndarray] | None = None,
) -> list[Spike]:
    """Spikes other than the marked ones, outside the bad spans.

    ``others_s`` names sorted times, such as heartbeats or stimuli, that spikes do not follow.
    """
    white = _prepare(signal, bad_spans)
    if white is None:
        record.warn("There is too little good EEG to detect spikes in.")
        return []
    if marked:
        record.metrics["detector"] = "template"
        found = _like_marked(white, marked, record)
    else:
        record.metrics["detector"] = "generic"
        found = _generic(white, signal, others_s or {}, record)
    taken = [(spike.onset_s, spike.onset_s + spike.duration_s) for spike in marked]
    starts_s, ends_s = np.array([*taken, *[(np.nan, np.nan)] * len(found)]).reshape(-1, 2).T
    kept = []
    for index, spike in enumerate(sorted(found, key=lambda spike: -(spike.score or 0)), len(taken)):
        if not ((spike.onset_s > starts_s - APART_S) & (spike.onset_s < ends_s + APART_S)).any():
            starts_s[index] = ends_s[index] = spike.onset_s
            kept.append(spike)
    return sorted(kept, key=lambda spike: spike.onset_s)


def _prepare(signal: Signal, bad_spans: Sequence[Event]) -> WhiteEeg | None:
    picks = signal.channels.picks("eeg", good_only=True)
    if not picks or signal.duration_s < _MIN_DURATION_S:
        return None
    data, sfreq = leading_components(signal, picks, _BAND_HZ, _N_COMPONENTS)
    usable = ~span_mask(bad_spans, sfreq, data.shape[1])
    return WhiteEeg(data, sfreq, usable) if usable.sum() >= _MIN_DURATION_S * sfreq else None


def _clusters(white: WhiteEeg, seeds_s: np.ndarray, smallest: int) -> Iterator[Matches]:
    """The matches of each group of seeds with one map, the largest group first."""
    maps = white.maps(seeds_s)
    alike = maps @ maps.T > _SAME_MAP
    left = np.ones(len(seeds_s), dtype=bool)
    for _ in range(_MAX_CLUSTERS):
        counts = (alike & left).sum(axis=1) * left
        if counts.max(initial=0) < smallest:
            return
        members = alike[counts.argmax()] & left
        matches = white.match(seeds_s[members])
        # Once more from the better half of the matches, which are aligned and more.
        if len(matches.times_s) >= max(members.sum() / 2, 2):
            best = matches.scores >= np.percentile(matches.scores, 40)
            matches = white.match(matches.times_s[best])
        left &= ~members & ~_near(seeds_s, matches.times_s)
        if len(matches.times_s):
            yield matches


def _near(times_s: np.ndarray, others_s: np.ndarray) -> np.ndarray:
    ends = np.searchsorted(others_s, [times_s - APART_S, times_s + APART_S])
    return ends[1] > ends[0]


def _like_marked(white: WhiteEeg, marked: Sequence[Spike], record: StepRecord) -> list[Spike]:
    found = []
    refound = record.metrics["marks_refound"] = {}
    for name in dict.fromkeys(spike.trial_type for spike in marked):
        marks = [
            spike
            for spike in marked
            if spike.trial_type == name
            and spike.duration_s <= _LONGEST_MARK_S
            and 0 <= spike.onset_s < len(white.usable) / white.sfreq
        ]
        if not marks:
            record.info(f"The marks of type {name} are no brief events, so none are looked for.")
            continue
        onsets_s = np.array([mark.onset_s for mark in marks])
        tips_s = np.array([_tip(white, mark) for mark in marks])
        duration_s = float(np.median([mark.duration_s for mark in marks]))
        lead_s = float(np.median(tips_s - onsets_s))
        hit = np.zeros(len(marks), dtype=bool)
        seeds_s = tips_s[:: 1 + len(marks) // _MAX_CANDIDATES]
        for matches in _clusters(white, seeds_s, 1 if len(marks) < 6 else 2):
            own = _near(tips_s, matches.times_s)
            if (own & ~hit).any() and np.median(matches.scores) >= _MIN_MARKED_SCORE:
                hit |= own
                found += _as_spikes(matches, name, -lead_s, duration_s)
        refound[name] = float(hit.mean())
        if hit.mean() < 0.5:
            record.warn(
                f"The template of type {name} finds {hit.sum()} of its own {len(marks)} marks: "
                "they are small or unlike each other, and detection will miss many."
            )
    return found


def _tip(white: WhiteEeg, mark: Spike) -> float:
    """The sharpest moment in or beside a mark."""
    offsets = lags(white.sfreq, -0.12, mark.duration_s + 0.12)
    lags_s = offsets / white.sfreq
    outside_s = lags_s - np.clip(lags_s, 0, mark.duration_s)
    sharpness = cut(white.sharpness, white.sfreq, np.array([mark.onset_s]), offsets)[0]
    return mark.onset_s + lags_s[np.argmax((sharpness + 1) * np.exp(-((outside_s / 0.15) ** 2)))]


def _generic(
    white: WhiteEeg, signal: Signal, others_s: Mapping[str, np.ndarray], record: StepRecord
) -> list[Spike]:
    at = dsp.find_peaks(
        white.sharpness * white.usable, _MIN_SHARPNESS, distance=APART_S * white.sfreq
    )[0]
    at = at[np.argsort(-white.sharpness[at], kind="stable")[:_MAX_CANDIDATES]]
    accepted: list[tuple[Matches, str, float]] = []
    for matches in _clusters(white, at / white.sfreq, 2):
        times_s = matches.times_s
        if len(times_s) < _MIN_CLUSTER or np.median(matches.scores) < _MIN_CLUSTER_SCORE:
            continue
        if len(times_s) < _SELF_EVIDENT and not _reproduces(white, times_s):
            continue
        mean = mean_spike(signal, times_s)
        channel = signal.channels.names[mean.picks[mean.row]]
        if reason := objection(signal, times_s, others_s):
            record.info(
                f"{len(times_s)} transients at {channel} are not taken for spikes: {reason}."
            )
        elif not any(_near(times_s, other.times_s).mean() > 0.5 for other, _, _ in accepted):
            accepted.append((matches, channel, float(mean.times_s[mean.tip])))
    return [
        spike
        for matches, channel, tip_s in accepted
        for spike in _as_spikes(matches, f"spike {channel}" if accepted[1:] else "spike", tip_s, 0)
    ]


def _reproduces(white: WhiteEeg, times_s: np.ndarray) -> bool:
    """Whether each half finds the other; a few odd events always match their own mean."""
    halves = times_s[::2], times_s[1::2]
    found = [_near(other, white.match(own).times_s) for own, other in (halves, halves[::-1])]
    return bool(np.concatenate(found).mean() > 0.6)


def _as_spikes(matches: Matches, name: str, shift_s: float, duration_s: float) -> list[Spike]:
    return [
        Spike(max(float(time + shift_s), 0.0), duration_s, name, "detected", float(score))
        for time, score in zip(matches.times_s, matches.scores, strict=True)
    ]
