"""Which volumes are fit to go into a template."""

import numpy as np

from bids_eegfmri.gradient.algebra import power

_MOVEMENT_BELOW_HZ = 12.0
_EEG_LIMIT = 3.0  # times the usual power
_LOOP_LIMIT = 2.0
_ROUNDS = 4


def steady_volumes(
    spectra: np.ndarray, hz: np.ndarray, usable: np.ndarray, eeg: list[int], loops: list[int]
) -> np.ndarray:
    """Those of the usable volumes in which the head did not move.

    Abbott et al. (2015), "Offline EEG analysis": subtract the template, mark the large epochs of
    the EEG, rebuild the template without them, then mark subtler ones on the loops, and repeat
    while new ones turn up. The limits here are relative to the run's median power below 12 Hz,
    since the paper's limits in microvolts are meant for EEG whose pulse artifact is gone.
    """
    slow = spectra[:, :, (hz > 0) & (hz < max(_MOVEMENT_BELOW_HZ, 1.5 * hz[1]))]
    steady = usable.copy()
    if usable.sum() < 5:
        return steady
    for turn in range(_ROUNDS):
        left = power(slow - slow[steady].mean(axis=0)).sum(axis=2)
        ratio = left / (np.median(left[usable], axis=0) + 1e-20)
        moved = ratio[:, eeg].mean(axis=1) > _EEG_LIMIT
        if loops and turn:
            moved |= ratio[:, loops].mean(axis=1) > _LOOP_LIMIT
        now = usable & ~moved
        if now.sum() < usable.sum() / 2 or (turn and np.array_equal(now, steady)):
            break
        steady = now
    return steady
