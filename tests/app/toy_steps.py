import os
import signal
from dataclasses import dataclass

import numpy as np

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.workflows.outcome import StepOutput


@dataclass
class Numbers(StepOutput):
    values: np.ndarray


def read(path):
    text = path.read_text()
    if text == "bad":
        raise BadDataError("It is bad", "Mend it.")
    if text == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    return Numbers(np.full(3, float(text)), records=[StepRecord("read", "toy")])


def add(parts):
    return Numbers(sum(parts), records=[StepRecord("add", "toy")])
