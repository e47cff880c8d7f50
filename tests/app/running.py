"""Running the command on small simulated studies."""

import hashlib
import json
import os
import subprocess
import sys

import mne

from bids_eegfmri.cli.main import main
from bids_eegfmri.simulate import Epi, Scenario

RUN = "sub-01_task-rest"
EEG_ONLY = ("--steps", "eeg", "--skip-bids-validation")


def short_scenario(seed, **changes):
    epi = Epi(tr_s=1.0, n_slices=16, dummies=1, before_s=2, after_s=2)
    return Scenario(
        **{"seed": seed, "duration_s": 30, "sfreq": 1000, "bold": False, "epi": epi} | changes
    )


def run(bids, out, *flags, level="participant"):
    """In this process, which saves the imports."""
    return main([str(bids), str(out), level, "--nprocs", "1", *map(str, flags)])


def start(bids, out, *flags, **popen):
    command = [sys.executable, "-m", "bids_eegfmri", str(bids), str(out), "participant"]
    return subprocess.Popen(
        [*command, *map(str, flags)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | {"PYTHONUNBUFFERED": "1"},
        **popen,
    )


def eeg_file(out, tail, run=RUN):
    return out / run.split("_")[0] / "eeg" / f"{run}_{tail}"


def metrics(out, run=RUN):
    return json.loads(eeg_file(out, "desc-qc_metrics.json", run).read_text(encoding="utf-8"))


def read_eeg(path):
    return mne.io.read_raw_brainvision(path, preload=True, verbose="error")


def digest(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def samples_digest(out, run=RUN):
    return digest(eeg_file(out, "desc-clean_eeg.eeg", run))


def redone(printed):
    """The names of the steps that the progress lines do not call reused."""
    lines = [line for line in printed.splitlines() if line.startswith("[")]
    return {line.split(": ")[1].split(" (")[0] for line in lines if "(reused)" not in line}
