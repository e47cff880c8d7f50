"""The simulator beside real recordings, both measured by the same code and without any truth.

`python -m benchmarks.calibration` prints the table of docs/simulator.md and draws the traces and
spectra into .bench/calibration.png.
"""

import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import signal

from benchmarks.peers import BENCH_DIR, real_data
from bids_eegfmri.simulate import Epi, Scenario, Simulation

SFREQ = 500
VOLUME = 975  # samples in the real recording's TR of 1.95 s
FIRST_SEED = 1000


@dataclass(frozen=True)
class Excerpts:
    """Microvolts at 500 Hz, of the same lengths whether real or simulated."""

    scanning: np.ndarray
    quiet: np.ndarray
    beside_loops: np.ndarray
    loops: np.ndarray
    ecg: np.ndarray
    r_peaks: np.ndarray
    rr_s: np.ndarray


def real_excerpts(folder: Path) -> Excerpts:
    eeg = np.load(folder / "scanner/gradient_then_bcg.npz")["eeg"].astype(float)
    short = np.load(folder / "scanner/bcg_with_loops.npz")
    beats_s = np.load(folder / "scanner/ecg_7T.npz")["beats"]
    beside, loops, ecg = (_decimate(short[name], 2) for name in ("eeg", "loops", "ecg"))
    r_peaks = np.array([631, 1694, 2700, 3678]) // 2
    return Excerpts(
        eeg[:, 2900 : 2900 + 6 * VOLUME],
        eeg[:, 9500:],
        beside,
        loops,
        ecg,
        r_peaks,
        np.diff(beats_s),
    )


def simulated_excerpts(seed: int) -> Excerpts:
    """The default scenario with the real recording's scan timing."""
    epi = Epi(tr_s=1.95, n_slices=30, pause_s=0.001, dummies=0, before_s=31, after_s=0)
    scenario = Scenario(seed=seed, duration_s=45, epi=epi, loops=4)
    simulation = Simulation(scenario)
    eeg, loops, ecg = (simulation.wiring.rows(role) for role in ("eeg", "loop", "ecg"))
    data = _decimate(simulation.read(0, simulation.n_samples), 10)
    r_peaks = np.round(simulation.beats.r_peak_s * SFREQ).astype(int)
    return Excerpts(
        data[eeg, 16000 : 16000 + 6 * VOLUME],
        data[eeg, :14500],
        data[eeg, :2000],
        data[loops, :2000],
        data[ecg[0], :2000],
        r_peaks[(r_peaks > 50) & (r_peaks < 1840)],
        Simulation(replace(scenario, duration_s=523)).beats.rr_s,
    )


def _decimate(data: np.ndarray, factor: int) -> np.ndarray:
    return signal.resample_poly(data.astype(float), 1, factor, axis=-1, padtype="line")


def _band(data: np.ndarray, low_hz: float, high_hz: float) -> np.ndarray:
    return signal.sosfiltfilt(
        signal.butter(4, [low_hz, high_hz], "band", fs=SFREQ, output="sos"), data
    )


def _rms(data: np.ndarray) -> float:
    return float(np.sqrt(np.mean(data**2)))


def _beyond(data: np.ndarray, count: int) -> float:
    """Per cent of the variance that the first principal components leave."""
    power = np.linalg.svd(data, compute_uv=False) ** 2
    return float(100 * power[count:].sum() / power.sum())


def beat_epochs(eeg: np.ndarray) -> np.ndarray:
    """(beats, channels, samples) of 0.7 s, found by matching; the worst tenth is left out."""
    before, length = 75, 350

    def match(template: np.ndarray) -> tuple[np.ndarray, float]:
        score = signal.fftconvolve(eeg, template[:, ::-1], mode="valid", axes=1).sum(axis=0)
        energy = np.convolve((eeg**2).sum(axis=0), np.ones(length), mode="valid")
        score /= np.sqrt(energy) * np.linalg.norm(template)
        starts = signal.find_peaks(score, height=0.5, distance=0.62 * SFREQ)[0]
        return np.stack([eeg[:, s : s + length] for s in starts]), float(score[starts].sum())

    peaks = signal.find_peaks(eeg.std(axis=0)[before:-length], distance=SFREQ)[0][:8]
    epochs = max((match(eeg[:, p : p + length]) for p in peaks), key=lambda found: found[1])[0]
    epochs = match(np.median(epochs, axis=0))[0]
    misfit = ((epochs - np.median(epochs, axis=0)) ** 2).sum(axis=(1, 2))
    return epochs[misfit <= np.quantile(misfit, 0.9)]


def _gradient_figures(scanning: np.ndarray) -> dict[str, float]:
    data = scanning - scanning.mean(axis=1, keepdims=True)
    volumes = _band(data, 70, 200)[:, VOLUME:-VOLUME].reshape(len(data), -1, VOLUME)
    return {
        "RMS (µV)": _rms(data),
        "Peak (µV)": float(np.abs(data).max()),
        "RMS at 1-40 Hz (µV)": _rms(_band(data, 1, 40)),
        "RMS at 40-100 Hz (µV)": _rms(_band(data, 40, 100)),
        "RMS at 100-200 Hz (µV)": _rms(_band(data, 100, 200)),
        "Variance beyond 1 spatial component (%)": _beyond(data, 1),
        "Variance beyond 3 spatial components (%)": _beyond(data, 3),
        "Change between volumes at 70-200 Hz (µV)": _rms(volumes.std(axis=1, ddof=1)),
    }


def _bcg_figures(quiet: np.ndarray) -> dict[str, float]:
    eeg = _band(quiet, 1, 40)
    epochs = beat_epochs(eeg)
    mean = epochs.mean(axis=0)
    sizes = np.einsum("bct,ct->b", epochs, mean) / np.sum(mean**2)
    # In the artifact's own two maps, where the brain adds least.
    maps = np.linalg.svd(mean, full_matrices=False)[0][:, :2]
    change = np.einsum("ck,bct->bkt", maps, epochs - mean).reshape(len(epochs), -1)
    return {
        "RMS at 1-40 Hz (µV)": _rms(eeg),
        **{
            f"RMS at {low}-{high} Hz (µV)": _rms(_band(quiet, low, high))
            for low, high in ((1, 4), (4, 8), (8, 13), (13, 40), (40, 100))
        },
        "Mean beat: peak (µV)": float(np.abs(mean).max()),
        "Mean beat: variance beyond 1 spatial component (%)": _beyond(mean, 1),
        "Mean beat: variance beyond 2 (%)": _beyond(mean, 2),
        "Mean beat: variance beyond 4 (%)": _beyond(mean, 4),
        "Beat to beat: SD of size (%)": float(100 * sizes.std()),
        "Beat to beat: change against the mean beat (%)": float(
            100 * np.linalg.norm(change) / np.sqrt(len(change)) / np.linalg.norm(maps.T @ mean)
        ),
        "Beat to beat: change beyond 3 temporal components (%)": _beyond(change, 3),
        "Left beyond 3 spatial components, mostly brain (µV)": _rms(eeg)
        * (_beyond(eeg, 3) / 100) ** 0.5,
    }


def _sensor_figures(found: Excerpts) -> dict[str, float]:
    eeg, loops = _band(found.beside_loops, 1, 40), _band(found.loops, 1, 40)
    left = eeg.T - loops.T @ np.linalg.lstsq(loops.T, eeg.T)[0]
    r_uv = np.array([found.ecg[r - 5 : r + 5].max() - found.ecg[r - 30] for r in found.r_peaks])
    wave_uv = np.array(
        [found.ecg[r + 40 : r + 160].max() - found.ecg[r - 30] for r in found.r_peaks]
    )
    return {
        "Loops: RMS at 1-40 Hz (µV)": _rms(loops),
        "Loops: EEG variance that they explain (%)": 100 * (1 - (_rms(left) / _rms(eeg)) ** 2),
        "ECG: R (µV)": float(r_uv.mean()),
        "ECG: in-bore wave against R": float(wave_uv.mean() / r_uv.mean()),
        "RR interval: median change between beats (ms)": float(
            1e3 * np.median(np.abs(np.diff(found.rr_s)))
        ),
    }


def figures(found: Excerpts) -> dict[tuple[str, str], float]:
    groups = {
        "Scanning": _gradient_figures(found.scanning),
        "BCG and EEG": _bcg_figures(found.quiet),
        "Sensors": _sensor_figures(found),
    }
    return {(case, name): value for case, group in groups.items() for name, value in group.items()}


def draw(real: Excerpts, simulated: Excerpts, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(14, 14), layout="constrained")
    axes = figure.subplots(5, 2, sharex="row", sharey="row")
    for column, name, found in zip(axes.T, ("Real", "Simulated"), (real, simulated), strict=True):
        eeg = _band(found.quiet, 1, 40)
        epochs = beat_epochs(eeg)
        strongest = epochs.mean(axis=0).std(axis=1).argmax()
        traces = {
            "gradient artifact": found.scanning[::4, :150],
            "BCG and EEG": eeg[::2, 5000:7000],
            "beats of the strongest channel": epochs[:, strongest],
            "ECG": found.ecg[None] - found.ecg.mean(),
        }
        for axis, (title, rows) in zip(column, traces.items(), strict=False):
            axis.plot(np.arange(rows.shape[1]) / SFREQ, rows.T, linewidth=0.6)
            axis.set(title=f"{name}: {title}", xlabel="Time (s)", ylabel="µV")
        for label, data in (("scanning", found.scanning), ("quiet", found.quiet)):
            hz, power = signal.welch(data, SFREQ, nperseg=VOLUME)
            column[-1].semilogy(hz, power.mean(axis=0), linewidth=0.8, label=label)
        column[-1].set(title=f"{name}: spectra", xlabel="Frequency (Hz)", ylabel="µV²/Hz")
        column[-1].legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def compare(folder: Path, seeds: range) -> dict[tuple[str, str], tuple[float, list[float]]]:
    """For each figure, the real value and one value per simulated person."""
    people = [figures(simulated_excerpts(seed)) for seed in seeds]
    real = figures(real_excerpts(folder))
    return {key: (value, [person[key] for person in people]) for key, value in real.items()}


def markdown(comparison: dict[tuple[str, str], tuple[float, list[float]]]) -> str:
    lines = ["| Excerpt | Figure | Real | Simulated | Range |", "|---|---|--:|--:|--:|"]
    previous = None
    for (case, name), (real, ours) in comparison.items():
        digits = 0 if real >= 20 else 1 if real >= 1 else 2
        a, b, c, d = (f"{v:.{digits}f}" for v in (real, np.median(ours), min(ours), max(ours)))
        lines.append(f"| {'' if case == previous else case} | {name} | {a} | {b} | {c}-{d} |")
        previous = case
    return "\n".join(lines)


def main() -> None:
    folder = real_data()
    if folder is None:
        sys.exit("Set BIDS_EEGFMRI_TEST_DATA to the folder of real recordings.")
    print(markdown(compare(folder, range(FIRST_SEED, FIRST_SEED + 12))))
    draw(real_excerpts(folder), simulated_excerpts(FIRST_SEED), BENCH_DIR / "calibration.png")


if __name__ == "__main__":
    main()
