"""The default method: loops, then the beat model, then what is left in the artifact's maps."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bids_eegfmri.bcg.beat_model import (
    BeatModel,
    SourceView,
    add_interval,
    add_slow_changes,
    view_of,
)
from bids_eegfmri.bcg.dual_array import BundleFilter
from bids_eegfmri.bcg.filters import Frame, row_power
from bids_eegfmri.bcg.loops import LoopRegression
from bids_eegfmri.bcg.movement import EpisodeFilter, MapJudge
from bids_eegfmri.bcg.remainder import RemainderFilter
from bids_eegfmri.bcg.stretch import Fit, Stretch

MODEL_SFREQ = 125.0
_MAX_ROUNDS = 3

Estimator = Callable[[np.ndarray], np.ndarray]


def fit_auto(stretch: Stretch) -> Fit:
    n_good = stretch.n_good
    beats_s, held_out = _with_edge_beats(stretch)
    choices: dict[str, Any] = {}
    by_loops, loops_respond = _regress_on_loops(stretch, beats_s, choices)

    frame = Frame(len(stretch.data), stretch.sfreq, MODEL_SFREQ)
    data = frame.enter(stretch.data - by_loops)
    mask = frame.mask(stretch.usable)
    model = BeatModel(data, frame.sfreq, n_good, beats_s + frame.offset_s, mask)
    view = _learn(model, _own_samples(model, held_out), choices)
    unseen = model.residual
    model.fit_waveforms()
    learned_last = unseen - model.residual
    del unseen
    # Beyond the recording the residual is only the model's negative, and nothing to filter.
    beyond = frame.mask(np.ones(len(stretch.data))) == 0
    data[beyond] -= model.residual[beyond]
    model.residual[beyond] = 0
    filters, repaired = _filter_residual(stretch, model, frame.enter(stretch.loops), choices)

    def respond(probe: np.ndarray) -> np.ndarray:
        taken = loops_respond(probe)
        left = given = frame.enter(probe - taken)
        if view is not None and model.n_free:
            weights = view.infer(view.see(left), np.zeros((len(beats_s), model.n_free)))
            free = model.waveforms[model.n_known :, :, :n_good]
            left = left - model.grid.synthesise(weights, free)
        left = left - model.grid.synthesise(model.weights, model.solver.respond(left))
        for estimate in filters:
            left -= estimate(left)
        return taken + frame.leave(given - left)

    artifact = by_loops + frame.leave(data - model.residual)
    patched = None if repaired is None else row_power(frame.leave(repaired[:, :n_good]))
    retimed_s = model.beats_s[model.weights[:, 0] > 0] - frame.offset_s
    return Fit(artifact, artifact - frame.leave(learned_last), respond, choices, patched, retimed_s)


def _regress_on_loops(
    stretch: Stretch, beats_s: np.ndarray, choices: dict[str, Any]
) -> tuple[np.ndarray, Estimator]:
    """The loops' account of what differs from the mean beat, and their response to a probe.

    The mean beat is left to the beat model: loops miss its part that is not movement.
    """
    if not stretch.loops.size:
        return np.zeros((1, 1), np.float32), lambda probe: np.zeros((1, 1), np.float32)
    frame = Frame(len(stretch.data), stretch.sfreq)
    both = frame.enter(np.hstack([stretch.data, stretch.loops]))
    mask = frame.mask(stretch.usable)
    model = BeatModel(both, frame.sfreq, stretch.n_good, beats_s + frame.offset_s, mask)
    _fit_mean(model, None)
    eeg, loops = np.hsplit(model.residual, [stretch.data.shape[1]])
    regression = LoopRegression(eeg, loops, frame.sfreq, stretch.n_good, mask)
    choices["loops"] = loops.shape[1]
    choices["loops_explained_percent"] = round(100 * regression.explained, 1)
    choices["loops_used"] = bool(np.isfinite(regression.ridge))
    choices["loops_vary_in_time"] = bool(regression.local[0])
    artifact = frame.leave(regression.estimate(eeg))
    return artifact, lambda probe: frame.leave(regression.estimate(frame.enter(probe)))


def _filter_residual(
    stretch: Stretch, model: BeatModel, loops: np.ndarray, choices: dict[str, Any]
) -> tuple[list[Estimator], np.ndarray | None]:
    """Fit and apply the spatial filters in turn. Also gives what episodes of movement held."""
    good = slice(stretch.n_good)
    filters: list[Estimator] = []

    def apply(estimate: Estimator) -> np.ndarray:
        filters.append(estimate)
        artifact = estimate(model.residual)
        model.residual = model.residual - artifact
        return artifact

    calm = np.flatnonzero(model.trust >= np.median(model.trust[model.mask > 0]))[::3]
    eeg = model.residual[calm, good]
    judge = MapJudge(stretch, eeg, model.data[calm, good] - eeg)
    pulse_maps = model.maps(max(stretch.n_good // 3, 1), sure=True)[good]
    episodes = EpisodeFilter(model.residual, model.trust, model.sfreq, judge, pulse_maps, loops)
    choices["movement_windows"] = len(episodes.windows)
    repaired = None
    if episodes.windows:
        repaired = apply(episodes.estimate)
        model.update_trust()
    if stretch.wiring is not None:
        bundles = BundleFilter(model.residual, model.trust, model.sfreq, stretch.wiring)
        choices["bundle_maps"] = bundles.n_maps
        if bundles.n_maps:
            apply(bundles.estimate)
            model.update_trust()
    remainder = RemainderFilter(model, stretch.positions)
    choices["remainder_proven"] = round(remainder.proven, 2)
    choices["positions"] = remainder.origin
    choices["remainder_restraint"] = round(max([0, *(s.restored for s in remainder.stages)]), 2)
    choices["remainder_bands"] = len(remainder.stages)
    if remainder.stages:
        apply(remainder.estimate)
    return filters, repaired


def _with_edge_beats(stretch: Stretch) -> tuple[np.ndarray, np.ndarray]:
    """The beats and which are held out, with guesses at those that the recording's ends cut."""
    beats_s, held_out = stretch.beats_s, stretch.held_out
    earlier_s, later_s = beats_s[0] - stretch.rr_s, beats_s[-1] + stretch.rr_s
    if -0.9 < earlier_s < 0.4:
        beats_s, held_out = np.r_[earlier_s, beats_s], np.r_[False, held_out]
    if -0.6 < later_s - len(stretch.data) / stretch.sfreq < 0.1:
        beats_s, held_out = np.r_[beats_s, later_s], np.r_[held_out, False]
    return beats_s, held_out


def _own_samples(model: BeatModel, chosen: np.ndarray) -> np.ndarray:
    """True from each chosen beat until the next beat."""
    times_s = np.arange(len(model.data)) / model.sfreq
    return np.r_[False, chosen][np.searchsorted(model.beats_s, times_s)]


def _fit_mean(model: BeatModel, hidden: np.ndarray | None) -> None:
    model.fit_waveforms(hidden)
    # In a short recording the edges are a large share, and filling them in takes more steps.
    for _ in range(1 if len(model.beats_s) > 100 else 5):
        model.update_trust()
        model.fit_waveforms(hidden)


def _learn(model: BeatModel, hidden: np.ndarray, choices: dict[str, Any]) -> SourceView | None:
    """Fit the mean beat, retime the beats on it, and add components while the data show any."""
    rng = np.random.default_rng(0)
    _fit_mean(model, hidden)
    view = view_of(model)
    choices |= {"mean_beat_found": view is not None, "free_components": 0, "slow_components": 0}
    if view is None:
        return None
    shifts_s, absent = view.align()
    model.weights[absent] = 0
    choices["beats_without_artifact"] = int(absent.sum())
    choices["retiming_median_ms"] = round(1e3 * float(np.median(np.abs(shifts_s))), 1)
    model.move_beats(model.beats_s + shifts_s)
    model.update_residual()
    add_interval(model)
    choices["slow_components"] = add_slow_changes(model, rng)
    settled = False
    for rounds_left in range(_MAX_ROUNDS, -1, -1):
        model.fit_waveforms(hidden)
        model.update_trust()
        view = view_of(model)
        if view is None:
            break
        view.update_weights()
        if settled or not rounds_left:
            break
        settled = not view.discover(rng)
        if not model.n_free:
            break
    choices["free_components"] = model.n_free
    return view
