"""Short recordings with a plain gradient and pulse artifact, for tests of the whole command."""

import nibabel
import numpy as np
from scipy.ndimage import gaussian_filter1d

from bids_eegfmri.cli.main import main

SFREQ = 500


def record(names, onsets_s, tr_s, duration_s, *, n_shots=30, gradient_uv=800):
    """The recording in microvolts, and the same without its gradient artifact."""
    rng = np.random.default_rng(len(names))
    times = np.arange(round(duration_s * SFREQ)) / SFREQ
    beats = np.cumsum(rng.normal(0.93, 0.04, int(duration_s / 0.8)))
    since = times - np.append(-9, beats)[np.searchsorted(beats, times)]
    pulse = np.sin(2 * np.pi * 6 * since) * np.exp(-(((since - 0.33) / 0.1) ** 2))
    quiet = gaussian_filter1d(rng.normal(0, 30, (len(names), len(times))), 3)
    for row, name in zip(quiet, names, strict=True):
        ecg = 900 * np.exp(-(((since - 0.04) / 0.012) ** 2))
        row += ecg if name == "ECG" else rng.normal(0, 50) * pulse
    volume = np.searchsorted(onsets_s, times + 1e-9) - 1
    phase_s = times - np.append(onsets_s, -np.inf)[volume]
    shot = np.where(phase_s < tr_s - 0.01, phase_s, 0) / (tr_s - 0.01) * n_shots % 1
    gradient = np.sin(np.pi * shot) ** 2 * (np.sin(2 * np.pi * 4 * shot) + np.sin(2 * np.pi * shot))
    return quiet + np.outer(rng.normal(0, gradient_uv, len(names)), gradient), quiet


def write_head(path, n_slices=12, n_volumes=None, tr_s=1.0):
    """A lumpy ellipsoid of a head's size."""
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, n) for n in (14, 16, n_slices)), indexing="ij")
    head = (1000 + 200 * np.sin(5 * x + 3 * z) * np.cos(4 * y)) * (x**2 + y**2 + z**2 < 0.7)
    if n_volumes:
        head = head[..., None] + np.random.default_rng(0).normal(20, 5, (*head.shape, n_volumes))
    image = nibabel.Nifti1Image(head.astype(np.int16), np.diag([13, 13, 180 / n_slices, 1]))
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = tr_s
    path.parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(path)
    return path


def command(capsys, root, out, *flags):
    """The exit code and all that was printed."""
    code = main([str(root), str(out), "participant", "--nprocs", "1", *map(str, flags)])
    text = "".join(capsys.readouterr())
    assert "Traceback" not in text
    return code, text
