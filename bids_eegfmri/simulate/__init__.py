"""A simulator of the acquisition hardware, which shares no code with the methods that it tests."""

from bids_eegfmri.simulate.cap import custom_cap
from bids_eegfmri.simulate.presets import PRESETS, preset_scenarios
from bids_eegfmri.simulate.scenario import COMPONENTS, Epi, Scenario
from bids_eegfmri.simulate.simulation import NO_GRADIENT, Simulation
from bids_eegfmri.simulate.study import write_dataset
from bids_eegfmri.simulate.truth_files import read_scenario

__all__ = [
    "COMPONENTS",
    "NO_GRADIENT",
    "PRESETS",
    "Epi",
    "Scenario",
    "Simulation",
    "custom_cap",
    "preset_scenarios",
    "read_scenario",
    "write_dataset",
]
