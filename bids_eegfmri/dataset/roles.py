"""What each channel records, from its name, its type and its unit."""

import difflib
import re
from collections.abc import Sequence
from pathlib import Path

from bids_eegfmri.common.errors import UsageError
from bids_eegfmri.common.signals import Role
from bids_eegfmri.dataset.tables import unquote

# Matched against each run of letters in a name, so ECG1, "POL ECG" and EKG-L are all found.
_WORDS: dict[Role, str] = {
    "ecg": r"[lr]?e[ck]g[a-z]{0,5}|cardiac",
    "loop": r"cwl?[a-z]?|(carbon|wire|motion)*loops?|carbon(wire)?",
    "eog": r"[hvlr]?eog[a-z]{0,5}|[lr]oc|io",
    "emg": r"[lr]?emg[a-z]{0,5}|chin",
    "stim": r"status|trig(gers?)?|trg|sti|stim|ttl|markers?|mkr|events?|tr|sync",
    "misc": r"gsr|eda|resp[a-z]*|ppg|pleth|pulse|spo|sao|temp[a-z]*|acc[a-z]{0,3}|photic|aux|misc",
}
_TYPES: dict[str, Role] = {
    "EEG": "eeg",
    "ECG": "ecg",
    "EKG": "ecg",
    "EOG": "eog",
    "HEOG": "eog",
    "VEOG": "eog",
    "EMG": "emg",
    "TRIG": "stim",
    "STIM": "stim",
    "CWL": "loop",
}
_SCALP = re.compile(r"(fp|af|fc|ft|cp|tp|po|[fctpo])(z|[1-9]|10)h?|(aff|ffc|fcc|ccp|cpp|ppo)\w+")


def electrode_name(name: str) -> str:
    """``fp1`` for ``EEG Fp1-REF`` and ``Fp1.``."""
    return re.sub(r"^(eeg|pol)[ _-]+|[-:_ ](ref|avg|le|[am][12]|cz|fcz)$|\.+$", "", name.lower())


def find_role(name: str, kind: str, description: str = "") -> Role:
    """A telling name overrules the type, which converters often set to EEG or MISC throughout."""
    typed = _TYPES.get(kind.upper(), "eeg" if kind.upper() in ("", "N/A") else "misc")
    words = re.findall("[a-z]+", name.lower())
    for role, pattern in _WORDS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            # These names are too loose to overrule a type that someone has chosen.
            return typed if role in ("stim", "misc") and typed not in ("eeg", "misc") else role
    if typed in ("eeg", "misc") and re.search(r"carbon.?wire|wire.?loop", description.lower()):
        return "loop"
    if kind.upper() in ("MISC", "OTHER", "REF") and _SCALP.fullmatch(electrode_name(name)):
        return "eeg"
    return typed


def spelled(name: str, names: Sequence[str]) -> str | None:
    """The recording's spelling of a name that may differ in case, spaces and quotes."""
    if name in names:
        return name
    for form in (lambda text: "".join(unquote(text).lower().split()), electrode_name):
        same = [own for own in names if form(own) == form(name)]
        if len(same) == 1:
            return same[0]
    return None


def overrule(
    roles: list[Role],
    names: Sequence[str],
    role: Role,
    chosen: Sequence[str],
    flag: str,
    path: Path | None,
) -> list[Role]:
    """Give ``role`` to the chosen channels alone; those that had it become ``misc``."""
    if not chosen:
        return roles
    own = [spelled(name, names) for name in chosen]
    if None in own:
        unknown = chosen[own.index(None)]
        close = difflib.get_close_matches(unknown, names, cutoff=0.5) or names
        raise UsageError(
            f"The recording has no channel '{unknown}'",
            f"Give {flag} one of its channels, such as {', '.join(close[-8:])}.",
            path,
        )
    return [
        role if name in own else "misc" if old == role else old
        for name, old in zip(names, roles, strict=True)
    ]
