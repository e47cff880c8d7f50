import math
import sys

import numpy as np
import pytest

from benchmarks.peers import CommandFailed, measure
from benchmarks.scoring import SFREQ, Truth, errors, preservation
from benchmarks.table import Row, Section, at_least, at_most, merged

TIMES_S = np.arange(40 * SFREQ) / SFREQ


@pytest.fixture
def truth():
    brain = np.random.default_rng(0).normal(0, 10, (3, len(TIMES_S)))
    events_s = np.arange(2.0, 38.0, 3.0)
    return Truth(["a", "b", "c"], brain, brain, events_s, events_s, events_s, events_s + 1)


def tone(hz, rms_uv):
    return rms_uv * np.sqrt(2) * np.sin(2 * np.pi * hz * TIMES_S)


def test_errors_are_split_by_band_and_ignore_offsets(truth):
    scores = errors(truth.brain_uv + tone(10, 3) + tone(70, 5) + 500, truth.brain_uv)
    assert scores == pytest.approx({"low": 3, "low_mid": 3, "high": 5, "high_mid": 5}, rel=0.03)


def test_an_error_at_the_edge_counts_for_the_whole_run_only(truth):
    scores = errors(truth.brain_uv + tone(10, 10) * (TIMES_S < 4), truth.brain_uv)
    assert scores["low"] == pytest.approx(10 * np.sqrt(0.1), rel=0.02)
    assert scores["low_mid"] < 0.01


def test_a_shortened_output_is_not_scored(truth):
    with pytest.raises(ValueError, match="the truth is"):
        errors(truth.brain_uv[:, :-10], truth.brain_uv)


def test_a_weakened_signal_shows_in_every_amplitude(truth):
    assert preservation(0.9 * truth.brain_uv, truth) == pytest.approx(
        {"alpha": 81, "spike": 90, "evoked": 90, "transients": 0, "marked": 0}
    )


def test_only_new_and_unmarked_transients_count(truth):
    def spike(at_s):
        return 200 * np.exp(-0.5 * ((TIMES_S - at_s) / 0.008) ** 2)

    truth.brain_uv[0] += spike(5) + spike(10)
    cleaned = truth.brain_uv + spike(20) + spike(30)
    cleaned[0] -= spike(10)
    assert preservation(cleaned, truth)["transients"] == 2
    marked = preservation(cleaned, truth, [(29, 31)])
    assert (marked["transients"], marked["marked"]) == (1, pytest.approx(5))


def test_a_figure_that_could_not_be_measured_misses_its_target():
    rows = [
        Row("case", "error", np.float32(1), "hybrid", at_most(1), {"peer": 2.0}),
        Row("case", "error", math.nan, "hybrid", at_most(1)),
        Row("case", "share", 98.0, "real", at_least(99)),
    ]
    stored = [Section("Title", [row], "Note.").to_json() for row in rows]
    (section,) = merged(map(Section.from_json, stored))
    assert [row.verdict for row in section.rows] == ["met", "missed", "missed"]
    assert section.note == "Note."
    assert "failed" in section.markdown()


def test_peak_memory_includes_child_processes_but_not_ours():
    hold = "import time; data = b'x' * 200_000_000; time.sleep(1)"
    launch = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {hold!r}])"
    assert 0.2 < measure([sys.executable, "-c", launch]).peak_gb < 0.3


def test_a_failed_command_is_reported_with_its_output():
    with pytest.raises(CommandFailed, match="exited with 1:\nbroken"):
        measure([sys.executable, "-c", "raise SystemExit('broken')"])
