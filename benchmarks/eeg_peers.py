"""Run MNE and FACETpy on a recording, with the true triggers and beats, at several settings."""

import hashlib
import json
import tempfile
from pathlib import Path

import mne
import numpy as np
from filelock import FileLock
from scipy import signal

from benchmarks import scoring
from benchmarks.peers import BENCH_DIR, measure, peer_python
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

    They depend on nothing but the samples, the truth and the code, so they are kept by those.
    """
    raw = mne.io.read_raw(eeg_path, verbose="error")
    data_uv = raw.get_data(truth.names) * 1e6
    key = hashlib.sha256(data_uv.tobytes())
    for part in vars(truth).values():
        key.update(np.asarray(part).tobytes())
    for path in (Path(__file__), Path(scoring.__file__), *sorted(SCRIPTS.glob("*.py"))):
        key.update(path.read_bytes())
    stored = BENCH_DIR / "peer_scores" / f"{key.hexdigest()[:20]}.json"
    stored.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(stored.with_suffix(".lock")):
        if not stored.exists():
            stored.write_text(json.dumps(_score(data_uv, raw.info["sfreq"], truth), indent=1))
        gradient, chain = json.loads(stored.read_text())
    return gradient, chain


def _score(data: np.ndarray, sfreq: float, truth: Truth) -> tuple[PeerScores, PeerScores]:
    """Each peer's second step starts from the best first step of either."""
    # Without this, subtracting a template turns an electrode's offset into a step.
    high_pass = signal.butter(4, 0.3, "high", fs=sfreq, output="sos")
    data = signal.sosfiltfilt(high_pass, data, padlen=round(3 * sfreq), padtype="even")

    gradient: PeerScores = {}
    if len(truth.volumes_s):
        outputs = _run("gradient", data, sfreq, truth)
        for (peer, setting), cleaned in outputs.items():
            gradient.setdefault(peer, {})[setting] = errors(cleaned, truth.with_pulse_uv)
        data = outputs[min(outputs, key=lambda key: gradient[key[0]][key[1]]["low"])]
    else:
        data = signal.resample_poly(data, round(SFREQ), round(sfreq), axis=1)

    chain: PeerScores = {}
    for (peer, setting), cleaned in _run("pulse", data, SFREQ, truth).items():
        scores = errors(cleaned, truth.brain_uv) | preservation(cleaned, truth)
        chain.setdefault(peer, {})[setting] = scores
    return gradient, chain


def _run(
    stage: str, data_uv: np.ndarray, sfreq: float, truth: Truth
) -> dict[tuple[str, str], np.ndarray]:
    outputs = {}
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.npz"), Path(folder, "out.npz")
        times = {name: getattr(truth, name) for name in ("volumes_s", "slices_s", "beats_s")}
        np.savez(source, data_uv=data_uv, sfreq=sfreq, **times)
        for peer in PEERS:
            script = SCRIPTS / f"{peer.lower()}_settings.py"
            measure([python_of(peer), script, stage, source, target], env=ONE_THREAD)
            with np.load(target) as stored:
                outputs |= {(peer, setting): stored[setting] for setting in stored}
    return outputs
