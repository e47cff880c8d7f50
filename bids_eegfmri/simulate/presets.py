"""Named studies. A preset lists its people; more subjects than that repeat the list."""

from dataclasses import dataclass, replace

from bids_eegfmri.common.errors import UsageError
from bids_eegfmri.simulate.scenario import Epi, Scenario


@dataclass(frozen=True)
class Preset:
    summary: str
    people: tuple[Scenario, ...]


_PATIENT = Scenario(
    duration_s=150,
    head_drift_mm=0.2,
    head_steps=1,
    head_jerks=1,
    spikes_per_minute=7,
    anatomy="T1w",
)
PRESETS = {
    "small": Preset(
        "one person who lies still for a minute; 32 channels and BOLD",
        (Scenario(spikes_per_minute=8),),
    ),
    "demo": Preset(
        "two people with spikes, head movement and a T1w that shows the cap; one wears loops",
        (_PATIENT, replace(_PATIENT, loops=4, clock_ppm=18, bold_lag_s=3, ectopic_fraction=0.02)),
    ),
    "brainamp": Preset(
        "64 channels at 5 kHz, locked clocks, head movement, a noisy channel",
        (
            Scenario(
                duration_s=240,
                cap="64",
                bad_channel="noisy",
                head_steps=2,
                head_jerks=2,
                ectopic_fraction=0.01,
                spikes_per_minute=6,
            ),
        ),
    ),
    "egi": Preset(
        "256 channels at 1 kHz against Cz, multiband EPI, EEGLAB files",
        (
            Scenario(
                duration_s=180,
                amplifier="egi",
                cap="egi",
                line_hz=60,
                epi=Epi(tr_s=1.0, n_slices=42, multiband=3, pause_s=0.0, dummies=6),
                head_steps=1,
                spikes_per_minute=6,
                file_format="eeglab",
                anatomy="T1w",
                electrode_style="pedestal",
            ),
        ),
    ),
    "loops": Preset(
        "32 channels and four carbon wire loops, a restless head, a strong helium pump",
        (
            Scenario(
                duration_s=240, loops=4, pump_uv=10, head_steps=3, head_jerks=6, spikes_per_minute=6
            ),
        ),
    ),
    "dual-array": Preset(
        "64 channels in longitudinal and transverse wire bundles, a restless head",
        (
            Scenario(
                duration_s=240, cap="dual-array", head_steps=2, head_jerks=6, spikes_per_minute=8
            ),
        ),
    ),
}


def preset_scenarios(
    name: str, *, subjects: int | None = None, duration_s: float | None = None, seed: int = 0
) -> list[Scenario]:
    """One scenario per subject. Seeds of one study never recur in a study with another seed."""
    if name not in PRESETS:
        raise UsageError(f"There is no preset {name!r}", f"Choose from {', '.join(PRESETS)}.")
    people = PRESETS[name].people
    count = len(people) if subjects is None else subjects
    if count < 1:
        raise UsageError(f"A study cannot have {count} subjects", "Give 1 or more.")
    scenarios = [replace(people[i % len(people)], seed=seed + (i << 32)) for i in range(count)]
    return (
        scenarios if duration_s is None else [replace(s, duration_s=duration_s) for s in scenarios]
    )
