"""The helium pump's vibration: finding its lines, and removing them on request."""

import numpy as np
from scipy import fft, ndimage

from bids_eegfmri.common.errors import UsageError
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.gradient.algebra import power
from bids_eegfmri.gradient.mamas import REFERENCE

_RANGE_HZ = (25.0, 125.0)
_SEGMENT_S = 4.0
_MOST_SEGMENTS = 24
_MOST_LINES = 8
_PROMINENCE = 4.0  # times the power on either side
_WEAKEST_UV = 0.3
_BAND_HZ = (40.0, 50.0)
_NOTCH_HZ = 1.0


def find_lines(
    data: np.ndarray, picks: list[int], sfreq: float, others_hz: list[float]
) -> list[tuple[float, float]]:
    """The frequency and RMS of steady lines that are no multiple of any of ``others_hz``."""
    n = round(_SEGMENT_S * sfreq)
    count = min(data.shape[1] // n, _MOST_SEGMENTS)
    if count < 4 or not picks:
        return []
    hz = fft.rfftfreq(n, 1 / sfreq)
    spectra = []
    for start in np.linspace(0, data.shape[1] - n, count).astype(int):
        segment = data[picks, start : start + n]
        segment = (segment - segment.mean(axis=1, keepdims=True)) * np.hanning(n).astype(np.float32)
        spectra.append(power(fft.rfft(segment)).mean(axis=0) * 2 / (0.375 * n * n))
    spectrum = np.median(spectra, axis=0)
    floor = ndimage.median_filter(spectrum, round(3 * _SEGMENT_S) + 1)
    peaks = (spectrum == ndimage.maximum_filter1d(spectrum, 5)) & (spectrum > _PROMINENCE * floor)
    peaks &= (hz > _RANGE_HZ[0]) & (hz < min(_RANGE_HZ[1], 0.42 * sfreq))
    for other_hz in others_hz:
        peaks &= np.abs(hz - other_hz * np.round(hz / other_hz)) > 0.4
    lines = []
    for peak in np.flatnonzero(peaks):
        near = slice(peak - 2, peak + 3)
        excess = np.maximum(spectrum[near] - floor[near], 0)
        if excess.sum() > _WEAKEST_UV**2:
            lines.append((float(hz[near] @ excess / excess.sum()), float(np.sqrt(excess.sum()))))
    return sorted(sorted(lines, key=lambda line: -line[1])[:_MOST_LINES])


def treat_pump(
    data: np.ndarray,
    picks: list[int],
    sfreq: float,
    lines: list[tuple[float, float]],
    choice: str,
    record: StepRecord,
) -> None:
    """Reports the lines, and filters the rows ``picks`` in place if asked to.

    ``bandstop`` is the third-order Butterworth filter of Sun (2009), section 5.5, run forwards
    and backwards so that it shifts nothing.
    """
    record.metrics["pump_lines_hz"] = [hz for hz, _ in lines]
    record.metrics["pump_lines_uv"] = [uv for _, uv in lines]
    listed = ", ".join(f"{hz:.1f} Hz ({uv:.1f} µV)" for hz, uv in lines)
    if lines:
        advice = " --pump-filter notch removes them." if choice == "none" else ""
        record.info(f"Narrow lines such as the helium pump's are at {listed}.{advice}")
    if choice == "bandstop":
        if sfreq <= 2 * _BAND_HZ[1]:
            raise UsageError(
                f"A 40-50 Hz band-stop needs a rate above 100 Hz, and this one is {sfreq:g} Hz",
                "Leave out --pump-filter.",
            )
        bands = [_BAND_HZ]
        record.description += " Pump vibration was removed by a 40-50 Hz band-stop (Sun, 2009)."
        if REFERENCE not in record.references:
            record.references.append(REFERENCE)
    elif choice == "notch" and lines:
        bands = [(hz - _NOTCH_HZ / 2, hz + _NOTCH_HZ / 2) for hz, _ in lines]
        record.description += f" Pump vibration was removed by 1 Hz notches at {listed}."
    else:
        if choice == "notch":
            record.info("No pump line was found, so no notch was applied.")
        return
    from scipy import signal

    sos = np.vstack([signal.butter(3, band, "bandstop", fs=sfreq, output="sos") for band in bands])
    for pick in picks:
        data[pick] = signal.sosfiltfilt(
            sos, data[pick], padlen=min(round(sfreq), data.shape[1] - 1)
        )
