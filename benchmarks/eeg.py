"""Accuracy of gradient and pulse artifact removal: our command beside MNE and FACETpy."""

import math
import shutil
import sys
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.eeg_cases import (
    CASES,
    COMPARED_CHANNELS,
    Case,
    eeg_file,
    make_dataset,
    read_cleaned,
    read_rows,
)
from benchmarks.eeg_peers import PeerScores, Scores, score_peers
from benchmarks.peers import BENCH_DIR, CommandFailed, measure, our_command, real_data
from benchmarks.scoring import Truth, errors, preservation
from benchmarks.table import Row, Section, Target, at_most

_CHAIN_SHARE = 0.4
_WITHIN_5_PERCENT = Target(95, 105)
_USUAL = ("FACETpy", "30 volumes")
_NOTES = {
    "Gradient removal": (
        "The output of `--bcg-method none` against the recording without its gradient artifact. "
        "The last peer column is FACETpy at its default window."
    ),
    "Whole chain": "The default output against the brain signal alone.",
    "Brain signal kept": (
        "After the whole chain. Each peer is at its setting with the least error at 1-40 Hz."
    ),
    "Methods by name": (
        "Error at 1-40 Hz over all channels: after gradient removal for `--gradient-method`, after "
        "the whole chain for `--bcg-method`. The other step is `auto`."
    ),
}


def run_case(name: str, quick: bool) -> list[Section]:
    case = CASES[name]
    if case.data == "hybrid" and not real_data():
        return [Section("Skipped", [], "The hybrids need BIDS_EEGFMRI_TEST_DATA.")]
    folder = BENCH_DIR / "work" / name
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    truth = make_dataset(case, folder / "bids", quick)
    sample = truth.of_channels(COMPARED_CHANNELS)
    peers_gradient, peers_chain = score_peers(eeg_file(folder / "bids"), sample)

    ours = partial(_score_ours, folder, truth, sample.names)
    by_name = {f"--gradient-method {m}": ours(m, "none") for m in case.gradient_methods}
    # A dead ECG changes nothing before the heartbeats are sought.
    scores_gradient = case.gradient_share or (peers_gradient and not case.has_bcg)
    gradient = ours("auto", "none") if scores_gradient else None
    by_name |= {f"--bcg-method {m}": ours("auto", m) for m in case.bcg_methods}
    chain = ours("auto", "auto")  # last, so that its report is the one left to look at
    tables = (
        _gradient_rows(case, gradient, peers_gradient) if gradient is not None else (),
        _chain_rows(case, chain, peers_chain),
        _kept_rows(case, chain, peers_chain),
        _method_rows(case, by_name),
    )
    return [
        Section(title, rows, note)
        for (title, note), rows in zip(_NOTES.items(), map(list, tables), strict=True)
        if rows
    ]


def _score_ours(folder: Path, truth: Truth, compared: list[str], gradient: str, bcg: str) -> Scores:
    """Every score is NaN where the command fails."""
    out_dir = folder / "out"
    command = [our_command(), str(folder / "bids"), str(out_dir), "participant", "--nprocs", "1"]
    command += ["--skip-bids-validation", "--gradient-method", gradient, "--bcg-method", bcg]
    command += ["--steps", "eeg", *(["motion"] if gradient == "mamas" else [])]
    try:
        measure(command)
    except CommandFailed as error:
        print(error, file=sys.stderr)
        return defaultdict(lambda: math.nan)
    cleaned = read_cleaned(out_dir, truth.names)
    wanted = truth.with_pulse_uv if bcg == "none" else truth.brain_uv
    picks = [truth.names.index(name) for name in compared]
    bad_spans_s = [
        (float(row["onset"]), float(row["onset"]) + float(row["duration"]))
        for row in read_rows(out_dir, "*_desc-clean_events.tsv")
        if row["trial_type"].startswith("BAD")
    ]
    scores = errors(cleaned[picks], wanted[picks]) | {"low_all": errors(cleaned, wanted)["low"]}
    return scores | preservation(cleaned, truth, bad_spans_s) if bcg == "auto" else scores


def _best(peers: PeerScores, score: str) -> dict[str, float]:
    return {peer: min(s[score] for s in settings.values()) for peer, settings in peers.items()}


def _error_rows(
    case: Case, ours: Scores, peers: PeerScores, *, share: float | None, most_uv: float | None
) -> Iterator[Row]:
    def row(label: str, score: str, target: Target | None = None) -> Row:
        others = _best(peers, score)
        if usual:
            others[", ".join(_USUAL)] = usual[score]
        return Row(case.title, label, ours[score], case.data, target, others)

    usual = peers[_USUAL[0]].get(_USUAL[1])
    yield row("Error at 1-40 Hz (µV)", "low")
    if share:
        ratio = ours["low"] / min(_best(peers, "low").values())
        yield Row(case.title, "… as a share of the best peer's", ratio, case.data, at_most(share))
        if usual:
            ratio = ours["low"] / usual["low"]
            yield Row(case.title, "… of FACETpy's at 30 volumes", ratio, case.data)
    limit = at_most(most_uv) if most_uv else None
    yield Row(case.title, "… over all channels", ours["low_all"], case.data, limit)
    yield row("… in mid-run", "low_mid")
    no_worse = at_most(round(min(_best(peers, "high").values()), 3)) if usual else None
    yield row("Error at 40-100 Hz (µV)", "high", no_worse)
    yield row("… in mid-run", "high_mid")


def _gradient_rows(case: Case, ours: Scores, peers: PeerScores) -> Iterator[Row]:
    most_uv = None if case.has_bcg else 2.0
    return _error_rows(case, ours, peers, share=case.gradient_share, most_uv=most_uv)


def _chain_rows(case: Case, ours: Scores, peers: PeerScores) -> Iterator[Row]:
    share, most_uv = (_CHAIN_SHARE, None) if case.has_bcg else (None, 2.5)
    return _error_rows(case, ours, peers, share=share, most_uv=most_uv)


def _kept_rows(case: Case, ours: Scores, peers: PeerScores) -> Iterator[Row]:
    best = {peer: min(found.values(), key=lambda s: s["low"]) for peer, found in peers.items()}
    for label, score, target, digits in (
        ("Alpha power (%)", "alpha", _WITHIN_5_PERCENT, 1),
        ("Spike amplitude (%)", "spike", _WITHIN_5_PERCENT, 1),
        ("Evoked amplitude (%)", "evoked", _WITHIN_5_PERCENT, 1),
        ("Transients created", "transients", Target(0, 0), 0),
    ):
        others = {peer: scores[score] for peer, scores in best.items()}
        yield Row(case.title, label, ours[score], case.data, target, others, digits)
    yield Row(case.title, "Time marked `BAD_*` (%)", ours["marked"], case.data, digits=1)


def _method_rows(case: Case, by_name: dict[str, Scores]) -> Iterator[Row]:
    for option, scores in by_name.items():
        target = None
        if option in ("--bcg-method loops", "--bcg-method dual-array"):
            target = at_most(round(by_name["--bcg-method obs"]["low_all"], 3))
        yield Row(case.title, f"`{option}` (µV)", scores["low_all"], case.data, target)
