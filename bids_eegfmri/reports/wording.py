"""Steps and metrics in a reader's words."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

# In the order of the report.
STEP_TITLES = {
    "input": "Recording",
    "output": "Cleaned EEG",
    "volumes": "Volume timing",
    "gradient": "Gradient artifact removal",
    "heartbeats": "Heartbeats",
    "bcg": "Pulse artifact removal",
    "bcg_profile": "Shape of the pulse artifact",
    "motion": "fMRI motion correction",
    "electrodes": "Electrodes",
    "spikes": "Spikes",
    "registration": "Registration to the anatomy",
    "glm": "fMRI model",
    "fixed_effects": "Fixed effects over the runs",
    "group_bcg": "Pulse artifact",
    "second_level": "Second-level model",
}
_UNITS = {
    "uv": "µV",
    "hz": "Hz",
    "s": "s",
    "ms": "ms",
    "mm": "mm",
    "db": "dB",
    "deg": "°",
    "ppm": "ppm",
    "bpm": "per minute",
    "percent": "%",
}
_CAPITALS = {"bcg", "bold", "dvars", "ecg", "eeg", "fd", "inps", "rms", "rr", "sd", "snr", "tr"}
_MOST_ITEMS = 12


@dataclass(frozen=True)
class Headline:
    """A metric for the top of the report. ``worse`` is +1 or -1 for the side that is suspect.

    ``least_gap`` is the smallest distance from the group's median that deserves a flag.
    """

    step: str
    metric: str
    label: str
    unit: str = ""
    worse: int = 0
    least_gap: float = 0.0

    @property
    def column(self) -> str:
        return f"{self.step}_{self.metric}"

    def text(self, value: Any) -> str:
        return "n/a" if value is None else f"{format_value(value)} {self.unit}".strip()


HEADLINES = (
    Headline("volumes", "n_volumes", "Volumes"),
    Headline("gradient", "residual_uv", "Gradient residual", "µV", +1, 1.5),
    Headline("heartbeats", "heart_rate_bpm", "Heart rate", "/min"),
    Headline("bcg", "beat_locked_residual_uv", "Pulse residual above chance", "µV", +1, 1.5),
    Headline("bcg", "rms_after_uv", "Cleaned EEG, RMS", "µV", +1, 8),
    Headline("bcg", "spike_loss_percent", "Test spike lost", "%", +1, 5),
    Headline("output", "bad_time_percent", "Marked bad", "%", +1, 3),
    Headline("output", "n_bad_channels", "Bad channels", "", +1, 2),
    Headline("motion", "mean_fd_mm", "Mean head movement", "mm", +1, 0.1),
    Headline("motion", "tsnr", "BOLD tSNR", "", -1, 10),
    Headline("spikes", "n_marked", "Spikes marked"),
    Headline("spikes", "n_detected", "Spikes detected"),
    Headline("glm", "censored_percent", "Volumes censored", "%", +1, 5),
    Headline("electrodes", "outcome", "Outcome"),
    Headline("electrodes", "n_detected", "Detected"),
    Headline("electrodes", "n_estimated", "Estimated"),
)


def format_value(value: Any) -> str:
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return "n/a"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Real):
        number = float(value)
        if number.is_integer() or abs(number) >= 1e4:
            return f"{number:.0f}"
        return f"{number:.1f}" if abs(number) >= 100 else f"{number:.3g}"
    if isinstance(value, Mapping):
        return "; ".join(f"{key}: {format_value(item)}" for key, item in value.items()) or "none"
    if isinstance(value, list | tuple):
        return ", ".join(map(format_value, value)) or "none"
    return str(value)


def _size(value: Any) -> int:
    if isinstance(value, Mapping):
        value = list(value.values())
    return sum(map(_size, value)) if isinstance(value, list | tuple) else 1


def metric_label(name: str) -> str:
    words = name.split("_")
    unit = _UNITS.get(words[-1]) if len(words) > 1 else None
    words = words[:-1] if unit else words
    text = " ".join("number of" if w == "n" else w.upper() if w in _CAPITALS else w for w in words)
    return text[:1].upper() + text[1:] + (f" ({unit})" if unit else "")


def metric_rows(metrics: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Long series stay in the metrics file."""
    return [
        (metric_label(name), format_value(value))
        for name, value in metrics.items()
        if _size(value) <= _MOST_ITEMS
    ]


def sentence(text: str) -> str:
    """With a capital and a full stop; a name at the start keeps its spelling."""
    is_word = text.split()[0].isalpha()
    return (text[0].upper() + text[1:] if is_word else text).rstrip(".") + "."


def step_title(entry: Mapping[str, Any]) -> str:
    title = STEP_TITLES.get(entry["step"]) or metric_label(entry["step"])
    return f"{title}, {entry['scan']}" if entry.get("scan") else title


def headlines(document: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for headline in HEADLINES:
        for entry in document["steps"].values():
            value = entry["metrics"].get(headline.metric)
            if entry["step"] == headline.step and value is not None:
                label = (
                    f"{headline.label}, {entry['scan']}" if entry.get("scan") else headline.label
                )
                yield label, headline.text(value)
