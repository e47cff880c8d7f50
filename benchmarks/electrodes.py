"""Electrodes from the MRI: simulated heads, and caps drawn onto a real head."""

import json
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.electrode_drawing import (
    Drawn,
    RealHead,
    Style,
    degrade,
    digitised_cap,
    montage_cap,
)
from benchmarks.peers import measure, our_command, real_data
from benchmarks.table import DataKind, Row, Section, at_least, at_most
from bids_eegfmri.electrodes import Electrodes, locate, standard_templates
from bids_eegfmri.simulate.anatomy import make_head, scan_head

SEED = 2000
# Further than this from its own electrode, a detection is of something else.
SAME_ELECTRODE_MM = 6.0
NOTE = (
    "The template is chosen from the channel names alone. An electrode counts as visible if it was "
    "drawn, squashed or not; a detection is false or mislabelled if its electrode was not drawn or "
    f"lies more than {SAME_ELECTRODE_MM:g} mm away. On the real head, caps are stretched, turned "
    "by 4 to 10 degrees and drawn with a bias field, signal loss and noise; electrodes that would "
    "lie on the removed face are not scored. No real image of a cap has been tried."
)


def _locate(case: Drawn) -> Electrodes:
    return locate(case.data, case.affine, standard_templates(case.names))


def _simulated(seed: int, **scan) -> Drawn:
    image = scan_head(make_head(seed), seed=seed, **scan)
    cap = image.electrodes
    visible = np.array(cap.state) != "lost"
    data = np.asarray(image.image.dataobj)
    return Drawn(data, image.image.affine, cap.names, cap.positions_mm, visible, visible | True)


def _accuracy(title: str, kind: DataKind, results: list[tuple[Drawn, Electrodes]]) -> list[Row]:
    right, wrong, detected_mm, estimated_mm = 0, 0, [], []
    for case, found in results:
        rows = [case.names.index(name) for name in found.names]
        error_mm = np.linalg.norm(found.positions_mm - case.positions_mm[rows], axis=1)
        true = found.detected & case.visible[rows] & (error_mm < SAME_ELECTRODE_MM)
        right += true.sum()
        wrong += found.detected.sum() - true.sum()
        detected_mm += list(error_mm[found.detected])
        estimated_mm += list(error_mm[~found.detected & case.on_head[rows]])
    share = 100 * right / sum(case.visible.sum() for case, _ in results)
    return [
        Row(title, "Visible electrodes detected (%)", share, kind, at_least(95), digits=1),
        Row(title, "False or mislabelled", wrong, kind, at_most(0), digits=0),
        Row(title, "Median error, detected (mm)", np.median(detected_mm), kind, at_most(1.5)),
        Row(title, "Median error, estimated (mm)", np.median(estimated_mm), kind, at_most(4)),
    ]


def _repeatability(title: str, first: Electrodes, second: Electrodes) -> Row:
    apart_mm = np.nan
    if first.names and first.names == second.names:
        both = first.detected & second.detected
        apart_mm = np.linalg.norm(first.positions_mm - second.positions_mm, axis=1)[both].mean()
    return Row(title, "Mean distance between repeats (mm)", apart_mm, "hybrid", at_most(0.6))


def _cost(case: Drawn, kind: DataKind) -> Iterator[Row]:
    """The search alone, and the whole command with its start-up, figure and report."""
    title = f"{len(case.names)} pedestals, {' x '.join(map(str, case.data.shape))} voxels"
    data = case.data.astype(np.float32)
    start = time.process_time()
    ndimage.gaussian_filter(data, 2)
    allowed_s = 10 * (time.process_time() - start) + 2
    limit = at_most(round(allowed_s, 1))
    start = time.process_time()
    _locate(case)
    yield Row(title, "Search (CPU s)", time.process_time() - start, kind, limit, digits=1)

    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        (root / "raw/sub-01/anat").mkdir(parents=True)
        description = {"Name": "A head with a net", "BIDSVersion": "1.10.0"}
        (root / "raw/dataset_description.json").write_text(json.dumps(description))
        image = nib.Nifti1Image(np.rint(data).astype(np.int16), case.affine)
        image.to_filename(root / "raw/sub-01/anat/sub-01_T1w.nii.gz")
        options = "participant --steps electrodes --nprocs 1 --skip-bids-validation"
        options += " --electrode-template GSN-HydroCel-256"
        usage = measure(
            [our_command(), root / "raw", root / "out", "-w", root / "work", *options.split()]
        )
    yield Row(title, "Whole command (CPU s)", usage.cpu_s, kind, digits=1)
    yield Row(title, "Peak memory (GB)", usage.peak_gb, kind, at_most(2))


def _on_real_head(folder: Path, quick: bool) -> Iterator[Row]:
    head = RealHead(folder)
    nets = [
        (montage_cap("GSN-HydroCel-256"), Style(radius_mm=4.5)),
        (montage_cap("GSN-HydroCel-128"), Style("tube", 6.5, gap_mm=1, brightness=0.4)),
    ]
    gels = [
        Style("ball", 4.5, 8, gap_mm=-4),
        Style("dome", 6, 4, brightness=1.1),
        Style("cylinder", 4, 4, brightness=0.45, leads=True),
        Style("tube", 5, 3.5),
        Style("ball", 3.5, 5, gap_mm=1.5),
    ]
    caps = [(digitised_cap(folder, person), gel) for person, gel in enumerate(gels, 1)]
    for title, cases in (("Real head, EGI nets", nets), ("Real head, digitised caps, gel", caps)):
        results = []
        for seed, (cap, style) in enumerate(cases[:1] if quick else cases, SEED):
            drawn = head.wear(cap, style, seed)
            case = replace(drawn, data=degrade(drawn.data, seed))
            results.append((case, _locate(case)))
        yield from _accuracy(title, "hybrid", results)
        if not quick:
            again = _locate(replace(drawn, data=degrade(drawn.data, 2 * SEED)))
            yield _repeatability(title, results[-1][1], again)
        if cases is nets:
            timed = results[0][0]

    bare = _locate(replace(timed, data=head.data))
    yield Row("Bare real head", "Detections", bare.detected.sum(), "real", at_most(0), digits=0)
    yield from _cost(timed, "hybrid")


def run(quick: bool) -> list[Section]:
    net = _simulated(SEED, contrast="T2w", montage="GSN-HydroCel-256")
    rows = _accuracy("EGI 256, T2w", "simulated", [(net, _locate(net))])
    if not quick:
        cap = _simulated(SEED + 1, montage="easycap-M1", style="gel", voxel_mm=(1, 1, 1.2))
        rows += _accuracy("10-10 cap, gel, T1w", "simulated", [(cap, _locate(cap))])
    folder = real_data()
    rows += _on_real_head(folder, quick) if folder else _cost(net, "simulated")
    missing = "" if folder else " BIDS_EEGFMRI_TEST_DATA is not set, so the real head is left out."
    return [Section("Electrodes from the MRI", rows, NOTE + missing)]
