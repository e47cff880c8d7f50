"""The simulator stays as hard as the real recordings."""

import numpy as np

from benchmarks.calibration import compare


def test_each_figure_is_near_the_real_one(real_data):
    for (case, name), (real, simulated) in compare(real_data, range(3)).items():
        ratio = np.median(simulated) / real
        if name.startswith("Beat to beat") or name in ("RMS (µV)", "RMS at 1-40 Hz (µV)"):
            assert 0.75 < ratio < 1.4, (case, name)
        else:
            assert 0.3 < ratio < 3.5, (case, name)
