"""The default method: loops, then the beat model, then what is left in the artifact's maps."""

from typing import Any

import numpy as np

from bids_eegfmri.bcg.beat_model import BeatModel, add_interval, add_slow_changes, view_of
from bids_eegfmri.bcg.dual_array import BundleFilter
from bids_eegfmri.bcg.filters import Frame, rise
from bids_eegfmri.bcg.loops import LoopRegression
from bids_eegfmri.bcg.remainder import RemainderFilter
from bids_eegfmri.bcg.stretch import Fit, Stretch

_MODEL_SFREQ = 100.0
_ROUNDS = 4


def fit_auto(stretch: Stretch) -> Fit:
    n_good, n_cleaned = stretch.n_good, stretch.data.shape[1]
    beats_s, held_out = _with_lead_in(stretch)
    choices: dict[str, Any] = {}

    # At the full rate: the mean beat, and the loops' account of what differs from it.
    wide = Frame(len(stretch.data), stretch.sfreq)
    both = wide.enter(np.hstack([stretch.data, stretch.loops]))
    mean = BeatModel(both, wide.sfreq, n_good, beats_s + wide.offset_s, wide.mask(stretch.usable))
    _fit_mean(mean, None)
    regression = None
    outer = np.zeros_like(stretch.data)
    if stretch.loops.size:
        eeg, loops = mean.residual[:, :n_cleaned], mean.residual[:, n_cleaned:]
        regression = LoopRegression(eeg, loops * mean.mask[:, None], wide.sfreq, n_good, mean.mask)
        outer = wide.leave(regression.estimate(eeg))
        choices["loops"] = stretch.loops.shape[1]
        choices["loops_explained_percent"] = round(100 * regression.explained, 1)
        choices["loops_used"] = bool(np.isfinite(regression.ridge))
        choices["loops_vary_in_time"] = bool(regression.local[0])

    low = Frame(len(stretch.data), stretch.sfreq, _MODEL_SFREQ)
    data = low.enter(stretch.data - outer)
    above = rise(wide.freqs_hz, *low.edge_hz)
    outer += wide.leave((both - mean.residual)[:, :n_cleaned], above)
    del both, mean
    model = BeatModel(data, low.sfreq, n_good, beats_s + low.offset_s, low.mask(stretch.usable))
    hidden = _own_samples(model, held_out)
    choices |= _learn(model, hidden)
    view = view_of(model)
    if view is not None:
        view.update_weights()
    unseen = model.residual
    model.fit_waveforms()

    bundles = None
    movement = np.zeros_like(data)
    if stretch.wiring is not None:
        bundles = BundleFilter(model.residual, model.trust, low.sfreq, stretch.wiring)
        choices["bundle_maps"] = bundles.n_maps
        movement = bundles.estimate(model.residual)
        if bundles.n_maps:
            model.residual = model.residual - movement
            model.update_trust()
    remainder = RemainderFilter(model)
    rest = remainder.estimate(model.residual)
    choices["free_components"] = model.n_free
    choices["remainder_proven"] = round(remainder.proven, 2)
    choices["remainder_bands"] = len(remainder.stages)
    choices["mean_beat_found"] = view is not None

    def respond(probe: np.ndarray) -> np.ndarray:
        taken = np.zeros_like(probe)
        if regression is not None:
            taken = wide.leave(regression.estimate(wide.enter(probe)))
        given = low.enter(probe - taken)
        left = given
        if view is not None and model.n_free:
            weights = view.infer(view.see(left), np.zeros((len(beats_s), model.n_free)))
            free = model.waveforms[model.n_known :, :, :n_good]
            left = left - model.grid.synthesise(weights, free)
        left = left - model.grid.synthesise(model.weights, model.solver.respond(left))
        if bundles is not None:
            left -= bundles.estimate(left)
        left -= remainder.estimate(left)
        return taken + low.leave(given - left)

    return Fit(
        outer + low.leave(data - model.residual + rest),
        outer + low.leave(data - unseen + movement + remainder.estimate(unseen - movement)),
        respond,
        choices,
    )


def _with_lead_in(stretch: Stretch) -> tuple[np.ndarray, np.ndarray]:
    """The beats and which are held out, with the beat before the recording, whose tail is in it."""
    earlier_s = stretch.beats_s[0] - stretch.rr_s
    if -0.8 < earlier_s < 0:
        return np.r_[earlier_s, stretch.beats_s], np.r_[False, stretch.held_out]
    return stretch.beats_s, stretch.held_out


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


def _learn(model: BeatModel, hidden: np.ndarray) -> dict[str, Any]:
    """Fit the mean beat, retime the beats on it, and add components while the data show any."""
    rng = np.random.default_rng(0)
    _fit_mean(model, hidden)
    view = view_of(model)
    if view is None:
        return {}
    shifts_s = view.align()
    model.move_beats(model.beats_s + shifts_s)
    model.update_residual()
    model.update_trust()
    add_interval(model)
    n_slow = add_slow_changes(model, rng)
    model.fit_waveforms(hidden)
    for _ in range(_ROUNDS):
        model.update_trust()
        view = view_of(model)
        if view is None:
            break
        view.update_weights()
        view.discover(rng)
        if not model.n_free:
            break
        model.fit_waveforms(hidden)
    return {"retiming_sd_ms": round(1e3 * float(shifts_s.std()), 2), "slow_components": n_slow}
