"""Run MNE and FACETpy on a recording, with the true triggers and beats, at several settings."""

import tempfile
from pathlib import Path

import mne
import numpy as np
from scipy import signal

from benchmarks.peers import measure, peer_python
from benchmarks.scoring import SFREQ, Truth, errors, preservation

SCRIPTS = Path(__file__).with_name("peer_scripts")
PEERS = {"MNE": ["mne==1.13.2", "joblib"], "FACETpy": ["facetpy==2.0.2"]}
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

Scores = dict[str, float]
PeerScores = dict[str, dict[str, Scores]]  # by peer and setting


def python_of(peer: str) -> Path:
    return peer_python(peer.lower(), PEERS[peer])


def score_peers(eeg_path: Path, truth: Truth) -> tuple[PeerScores, PeerScores]:
    """Scores after gradient removal, and after pulse artifact removal too.

    Each peer's second step starts from the best first step of either.
    """
    raw = mne.io.read_raw(eeg_path, verbose="error")
    sfreq = raw.info["sfreq"]
    # Without this, subtracting a template turns an electrode's offset into a step.
    high_pass = signal.butter(4, 0.3, "high", fs=sfreq, output="sos")
    data = signal.sosfiltfilt(
        high_pass, raw.get_data(truth.names) * 1e6, padlen=round(3 * sfreq), padtype="even"
    )

    gradient: PeerScores = {}
    if len(truth.volumes_s):
        outputs = _run("gradient", data, sfreq, truth.volumes_s)
        for (peer, setting), cleaned in outputs.items():
            gradient.setdefault(peer, {})[setting] = errors(cleaned, truth.with_pulse_uv)
        data = outputs[min(outputs, key=lambda key: gradient[key[0]][key[1]]["low"])]
    else:
        data = signal.resample_poly(data, round(SFREQ), round(sfreq), axis=1)

    chain: PeerScores = {}
    for (peer, setting), cleaned in _run("pulse", data, SFREQ, truth.beats_s).items():
        scores = errors(cleaned, truth.brain_uv) | preservation(cleaned, truth)
        chain.setdefault(peer, {})[setting] = scores
    return gradient, chain


def _run(
    stage: str, data_uv: np.ndarray, sfreq: float, onsets_s: np.ndarray
) -> dict[tuple[str, str], np.ndarray]:
    outputs = {}
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.npz"), Path(folder, "out.npz")
        np.savez(source, data_uv=data_uv, sfreq=sfreq, onsets_s=onsets_s)
        for peer in PEERS:
            script = SCRIPTS / f"{peer.lower()}_settings.py"
            measure([python_of(peer), script, stage, source, target], env=ONE_THREAD)
            with np.load(target) as stored:
                outputs |= {(peer, setting): stored[setting] for setting in stored}
    return outputs
