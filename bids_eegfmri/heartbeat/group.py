"""The pulse artifact across people (Del Castello 2016, sections 3.2.3.1, 3.2.6 and 4).

Departures: the reference person is the one whose maps the others match best, not one picked by
eye; a match is sought within 150 ms of the reference's peak, as a ringing artifact repeats its
maps; and different caps are interpolated onto the sites of the sparsest.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_eegfmri.common.records import StepRecord, Table
from bids_eegfmri.heartbeat.profile import REFERENCE, correlation, principal_maps, within_fences

MIN_PEOPLE = 2
_MIN_SITES = 6
_REACH_S = 0.15
_COVERED_DEG = 35.0
_MAX_REFERENCES = 20


@dataclass(frozen=True)
class GroupMaps:
    """``latencies_s`` and ``correlations`` are (people, peaks); a map or component is a row."""

    people: tuple[str, ...]
    reference: str
    directions: np.ndarray
    times_s: np.ndarray
    rms_uv: np.ndarray
    latencies_s: np.ndarray
    correlations: np.ndarray
    mean_maps: np.ndarray
    components: np.ndarray
    explained: np.ndarray


@dataclass(frozen=True)
class GroupBcg:
    """The arrays have a value for each of ``people``, those whose delay an ECG gave."""

    people: tuple[str, ...]
    rr_ms: np.ndarray
    delay_ms: np.ndarray
    delay_sd_ms: np.ndarray
    inliers: np.ndarray
    maps: GroupMaps | None
    record: StepRecord


def summarise(profiles: Mapping[str, Mapping[str, Any]]) -> GroupBcg:
    """From the metrics of one ``bcg_profile`` step per participant."""
    record = StepRecord("group_bcg", "none")
    timed = {name: p for name, p in sorted(profiles.items()) if p.get("delay_ms") is not None}
    rr_ms, delay_ms, sd_ms = (
        np.array([profile[key] for profile in timed.values()], dtype=float)
        for key in ("rr_ms", "delay_ms", "delay_sd_ms")
    )
    inliers = within_fences(delay_ms)
    record.metrics["n_participants"] = len(profiles)
    if len(profiles) < MIN_PEOPLE:
        record.info(f"Comparing the pulse artifact takes {MIN_PEOPLE} people with heartbeats.")
        return GroupBcg(tuple(timed), rr_ms, delay_ms, sd_ms, inliers, None, record)
    record.method, record.references = "matched maps", [REFERENCE]
    record.description = (
        "Across participants, the delay of the pulse artifact was correlated with the RR interval, "
        "and its maps were matched by correlation, averaged and decomposed into principal "
        "components (Del Castello, 2016)."
    )
    r, p = correlation(rr_ms[inliers], delay_ms[inliers])
    record.metrics.update(n_with_delay=len(timed), delay_rr_r=r, delay_rr_p=p)
    if untimed := sorted(set(profiles) - set(timed)):
        record.info(f"No delay is known for {', '.join(untimed)}: it takes an ECG and an artifact.")
    if timed:
        record.metrics["delay_range_ms"] = [float(delay_ms.min()), float(delay_ms.max())]
        keys = {"rr_ms": 0, "delay_ms": 0, "delay_sd_ms": 1, "delay_rr_r": 2}
        rows = tuple(
            (name, *(None if own[k] is None else round(own[k], n) for k, n in keys.items()))
            for name, own in timed.items()
        )
        columns = ("Participant", "RR (ms)", "Delay (ms)", "SD (ms)", "r with RR")
        record.tables.append(Table("Delay from the R peak to the artifact's peak", columns, rows))
    maps = _match_maps(dict(sorted(profiles.items())), record)
    return GroupBcg(tuple(timed), rr_ms, delay_ms, sd_ms, inliers, maps, record)


def _match_maps(profiles: Mapping[str, Mapping[str, Any]], record: StepRecord) -> GroupMaps | None:
    beats, sites = _on_common_sites({name: own["mean_beat"] for name, own in profiles.items()})
    people = tuple(beats)
    candidates = [name for name in people if profiles[name]["peak_times_s"]]
    if len(people) < MIN_PEOPLE or not candidates:
        record.info("Maps are not compared: too few channels have shared names or known places.")
        return None
    if left_out := sorted(set(profiles) - set(people)):
        record.info(f"The maps leave out {', '.join(left_out)}, whose channels cannot be placed.")
    times_s = np.array(profiles[people[0]]["mean_beat"]["times_s"])
    waves = np.array(list(beats.values()))
    waves -= waves.mean(axis=1, keepdims=True)
    units = waves / (np.linalg.norm(waves, axis=1, keepdims=True) + 1e-12)

    def likeness(reference: str) -> np.ndarray:
        """(people, peaks, times)"""
        apart_s = np.abs(np.subtract.outer(profiles[reference]["peak_times_s"], times_s))
        peaks = units[people.index(reference)][:, apart_s.argmin(axis=1)]
        return np.where(apart_s <= _REACH_S, peaks.T @ units, -1)

    most = max(len(profiles[name]["peak_times_s"]) for name in candidates)
    candidates = [name for name in candidates if len(profiles[name]["peak_times_s"]) >= most - 1]
    reference = max(candidates[:_MAX_REFERENCES], key=lambda n: likeness(n).max(axis=2).mean())
    matches = likeness(reference)
    at, correlations = matches.argmax(axis=2), matches.max(axis=2)
    scaled = 2 * waves / (np.ptp(waves, axis=(1, 2), keepdims=True) + 1e-12)
    mean_maps = np.take_along_axis(scaled, at[:, None], axis=2).mean(axis=0).T
    components, explained = principal_maps(mean_maps)
    others = np.delete(correlations, people.index(reference), axis=0)
    record.metrics.update(
        reference=reference,
        n_with_maps=len(people),
        n_sites=len(sites),
        map_correlation=float(others.mean()),
        two_components_explained=float(explained[:2].sum()),
        explained=explained.tolist(),
    )
    rows = tuple(
        (name, *(f"{1000 * times_s[i]:.0f} ms ({r:.2f})" for i, r in zip(own, rs, strict=True)))
        for name, own, rs in zip(people, at, correlations, strict=True)
    )
    columns = ("Participant", *(f"Peak {number + 1}" for number in range(at.shape[1])))
    record.tables.append(
        Table(f"Latency (and r) of the maps most like {reference}'s", columns, rows)
    )
    rms_uv = np.sqrt((waves**2).mean(axis=1))
    return GroupMaps(
        people,
        reference,
        sites,
        times_s,
        rms_uv,
        times_s[at],
        correlations,
        mean_maps,
        components,
        explained,
    )


def _on_common_sites(
    beats: Mapping[str, Mapping[str, Any]],
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Mean beats (sites, times) and the sites' directions, by place or, lacking that, by name."""
    from scipy.interpolate import RBFInterpolator

    places = {
        name: np.array([row or [np.nan] * 3 for row in beat["directions"]])
        for name, beat in beats.items()
    }
    known = {name: np.isfinite(own).all(axis=1) for name, own in places.items()}
    placed = {n: own[known[n]] for n, own in places.items() if known[n].sum() >= _MIN_SITES}
    if len(placed) < max(MIN_PEOPLE, len(beats) / 2):
        return _by_name(beats)
    sites = min(placed.values(), key=len)
    # A site counts if nearly everyone has an electrode near it; the others' values are estimates.
    near = [
        (sites @ own.T).max(axis=1) > np.cos(np.radians(_COVERED_DEG)) for own in placed.values()
    ]
    sites = sites[np.mean(near, axis=0) >= 0.9]
    if len(sites) < _MIN_SITES:
        return {}, sites
    return {
        name: RBFInterpolator(
            own, np.array(beats[name]["values_uv"])[known[name]], kernel="linear", smoothing=1e-4
        )(sites)
        for name, own in placed.items()
    }, sites


def _by_name(beats: Mapping[str, Mapping[str, Any]]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    counts = Counter(name for beat in beats.values() for name in beat["names"])
    usual = {name for name, count in counts.items() if count > len(beats) / 2}
    alike = {n: b for n, b in beats.items() if len(usual & set(b["names"])) > len(usual) / 2}
    shared = sorted(usual.intersection(*(beat["names"] for beat in alike.values())))
    return {
        name: np.array(beat["values_uv"])[[beat["names"].index(site) for site in shared]]
        for name, beat in alike.items()
        if len(shared) >= _MIN_SITES
    }, np.full((len(shared), 3), np.nan)
