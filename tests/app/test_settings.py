import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from bids_eegfmri.cli.describe import boutiques_descriptor, options_page
from bids_eegfmri.cli.main import main
from bids_eegfmri.cli.parser import parse_arguments
from bids_eegfmri.settings.catalogue import all_options, build_settings
from bids_eegfmri.settings.toml_file import format_settings, read_settings

ROOT = Path(__file__).parents[2]


def settings_from(*flags):
    return parse_arguments(["in", "out", "participant", *map(str, flags)]).settings


def test_defaults_are_the_documented_ones():
    settings = settings_from()
    filters = settings.filters
    assert (filters.resample, filters.highpass, filters.lowpass) == (250, 0.1, 100)
    assert settings.gradient.gradient_method == settings.bcg.bcg_method == "auto"
    assert settings.glm.lags == (-9, -6, -3, 0, 3, 6, 9)


def test_other_apps_spellings_are_accepted():
    words = "in out subject --participant_label sub_1 02 --n_cpus=3 --skip_bids_validator --mem 8G"
    invocation = parse_arguments(words.split())
    assert invocation.level == "participant"
    assert invocation.settings.selection.participant_label == ("sub_1", "02")
    assert invocation.settings.selection.skip_bids_validation
    assert invocation.settings.execution.cores() == 3
    assert invocation.settings.execution.memory_gb() == 8
    assert parse_arguments(["in", "out", "dataset"]).level == "group"


def test_none_negative_numbers_and_commas():
    settings = settings_from(
        "--resample", "none", "--lags", "-3", "0", "--loop-channels", "A,B", "C"
    )
    assert settings.filters.resample is None
    assert settings.glm.lags == (-3, 0)
    assert settings.channels.loop_channels == ("A", "B", "C")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_win_over_the_settings_file(tmp_path, encoding):
    path = tmp_path / "study.toml"
    text = (
        'bcg-method = "obs"\r\ndetect_spikes = true\r\n[eeg]\r\nlowpass = 70\r\nresample = 500\r\n'
    )
    path.write_bytes(text.encode(encoding))
    settings = settings_from("--config", path, "--lowpass", "40", "--no-detect-spikes")
    assert (settings.bcg.bcg_method, settings.filters.resample) == ("obs", 500)
    assert settings.filters.lowpass == 40
    assert not settings.spikes.detect_spikes


def test_saved_settings_read_back_the_same(tmp_path):
    flags = "--highpass none --steps eeg glm --band-power alpha=8-12 --bcg-method none -w work"
    settings = settings_from(*flags.split())
    path = tmp_path / "settings.toml"
    path.write_text(format_settings(settings), encoding="utf-8")
    assert settings_from("--config", path) == settings


def test_settings_of_format_1_still_open():
    settings = build_settings(read_settings(ROOT / "tests/data/format-1/settings.toml"))
    assert settings.filters.resample == 250
    assert settings.execution.steps == ("eeg",)


@pytest.mark.parametrize(
    ("words", "code", "said"),
    [
        ("in out session", 17, "participant or group"),
        ("in out", 64, "required"),
        ("in out participant --bcg-metod obs", 64, "Did you mean --bcg-method?"),
        ("in out participant --bcg-method ica", 64, "one of auto, aas"),
        ("in out participant --resample nan", 64, "a number"),
        ("in out participant --dummy-scans 1.5", 64, "whole number"),
        ("in out participant --nprocs 0", 64, "at least 1"),
        ("in out participant --mem 8", 64, "megabytes"),
        ("in out participant --highpass 50 --lowpass 40", 64, "leaves nothing"),
        ("in out participant --plugin-args x", 64, "JSON"),
        ("in out participant --config absent.toml", 66, "absent.toml"),
        ("absent out participant", 66, "no such folder"),
    ],
)
def test_wrong_commands_get_their_exit_code(words, code, said, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(words.split()) == code
    assert said in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("lowpas = 40", "Did you mean lowpass?"),
        ("lowpass = ", "not valid TOML"),
        ('detect_spikes = "no"', "true or false"),
        ("lowpass = 40\n[eeg]\nlowpass = 30", "twice"),
        ("format_version = 99", "Upgrade"),
    ],
)
def test_faults_in_a_settings_file_name_it(text, said, tmp_path, capsys):
    path = tmp_path / "study.toml"
    path.write_text(text)
    assert main(["in", "out", "participant", "--config", str(path)]) == 64
    error = capsys.readouterr().err
    assert said in error and "study.toml" in error


def test_every_option_is_unique_and_used():
    names = [option.name for option in all_options()]
    assert len(names) == len(set(names))
    code = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("bids_eegfmri/**/*.py"))
    assert [name for name in names if not re.search(rf"\.{name}\b", code)] == []


def test_generated_files_are_current():
    """If not, run `make generated`."""
    assert json.loads((ROOT / "boutiques.json").read_text()) == boutiques_descriptor()
    assert (ROOT / "docs/options.md").read_text(encoding="utf-8") == options_page()


def test_the_docs_name_only_flags_that_exist():
    known = {option.flag for option in all_options()}
    page = (ROOT / "docs/usage.md").read_text(encoding="utf-8")
    own = {"--config", "--dry-run", "--version", "--help", "--verbose", "--no-detect-spikes"}
    page = page.replace("`--no-`", "")
    assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]+\b", page)) - known - own == set()


def test_help_loads_no_numeric_library():
    code = (
        "import sys, bids_eegfmri.cli.main, bids_eegfmri.cli.parser as p;"
        "p.build_parser().format_help(); assert 'numpy' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_progress_survives_a_terminal_without_unicode():
    code = (
        "from bids_eegfmri.cli.logs import log, terminal_log\n"
        "with terminal_log(False): log.info('3 \\xb5V\\x1b')"
    )
    ascii_only = {"env": os.environ | {"PYTHONIOENCODING": "ascii"}, "capture_output": True}
    done = subprocess.run([sys.executable, "-c", code], check=True, **ascii_only)
    assert (done.stdout.strip(), done.stderr) == (b"3 \\xb5V", b"")
