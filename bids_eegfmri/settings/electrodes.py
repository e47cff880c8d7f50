"""Settings of electrode localisation."""

from dataclasses import dataclass

from bids_eegfmri.settings.option import option


@dataclass(frozen=True)
class ElectrodeSettings:
    """Electrodes"""

    electrode_template: str | None = option(
        None,
        "An MNE montage's name or a file of positions, in place of the cap found.",
        metavar="NAME_OR_FILE",
    )
