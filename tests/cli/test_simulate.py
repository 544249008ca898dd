"""`mrsbench simulate`, as a user runs it."""

import csv

import h5py
import nibabel
import numpy as np
import pytest
import torch
from nifti_mrs.nifti_mrs import NIFTI_MRS

from mrsbench.cli.main import main
from mrsbench.io import simulated
from mrsbench.io.hdf5 import StoredSet
from mrsbench.io.images import read_image
from mrsbench.io.scans import read_scan
from mrsbench.simulation.simulator import Simulator

COUNT = 70  # more than one chunk, and not a whole number of them
SHAPE = (9, 8, 3)


def simulate(out, *overrides):
    main(["simulate", "data=mrsi3t", f"out={out}", *overrides])
    return out


def truth_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return StoredSet(simulate(tmp_path_factory.mktemp("set") / "set.h5", f"count={COUNT}"))


@pytest.fixture(scope="module")
def volume(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("volume") / "brain.nii.gz", f"shape={list(SHAPE)}")


def test_hdf5_holds_the_spectra_with_their_truth_and_task(stored):
    with h5py.File(stored.path) as file:
        assert file["fid"].shape == (COUNT, stored.task.acquisition.points)
        assert tuple(file.attrs["metabolites"]) == stored.task.names
    again = Simulator(stored.task).fixed_set(COUNT, "export", seed=0)
    torch.testing.assert_close(stored[:].tensors(), again.tensors())


def test_exported_spectra_are_not_in_a_held_out_set(stored):
    for split in ("validation", "calibration", "test"):
        held_out = Simulator(stored.task).fixed_set(COUNT, split, seed=0)
        assert torch.cdist(stored[:].concentrations_mm, held_out.concentrations_mm).min() > 0.1


def test_seed_and_overrides_reach_the_simulator(stored, tmp_path):
    path = simulate(tmp_path / "other.h5", "count=5", "seed=1", "data.protocol.snr.range=[50,50]")
    other = StoredSet(path)[:]
    assert other.snr.tolist() == [50] * 5
    assert not torch.allclose(other.concentrations_mm, stored[:5].concentrations_mm)


@pytest.mark.parametrize("ending", [".nii.gz", ".nii"])
def test_nifti_mrs_holds_the_same_spectra_with_a_truth_table(stored, tmp_path, ending):
    path = simulate(tmp_path / "new folder" / f"a, b=c{ending}", f"count={COUNT}")
    assert NIFTI_MRS(str(path)).shape == (1, 1, 1, stored.task.acquisition.points, COUNT)
    scan = read_scan(path)
    assert (scan.header.sequence, scan.header.te_ms) == ("press", 30)
    torch.testing.assert_close(scan.fids[:, 0, 0], stored[:].fid)
    rows = truth_of(path.with_name("a, b=c_truth.csv"))
    assert [(row["file"], int(row["spectrum"])) for row in rows] == [
        (path.name, number) for number in range(COUNT)
    ]
    listed = torch.tensor([[float(row[name]) for name in stored.task.names] for row in rows])
    torch.testing.assert_close(listed, stored[:].concentrations_mm, rtol=1e-5, atol=0)


def test_volume_masks_and_truth_agree_voxel_by_voxel(volume):
    assert NIFTI_MRS(str(volume)).shape[:3] == SHAPE
    brain, affine = read_image(volume.with_name("brain_mask.nii.gz"))
    lesion, _ = read_image(volume.with_name("brain_lesion.nii.gz"))
    brain, lesion = brain > 0, lesion > 0
    image = nibabel.load(volume)
    np.testing.assert_allclose(image.affine, affine, atol=1e-4)
    assert lesion.any()
    assert brain[lesion].all()

    start = np.abs(np.asarray(image.dataobj)[..., :20]).mean(-1)
    assert start[brain].min() > 1.5 * np.median(start[~brain])
    rows = truth_of(volume.with_name("brain_truth.csv"))
    naa, pch = (np.reshape([float(row[name]) for row in rows], SHAPE) for name in ("NAA", "PCh"))
    assert np.array_equal(naa > 0, brain)
    assert naa[lesion].max() < naa[brain & ~lesion].min()
    assert pch[lesion].min() > pch[brain & ~lesion].max()


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        (None, ["count=2"], "out is needed"),
        ("a.h5", [], "either count=N"),
        ("a.nii", ["count=2", "shape=[8,8,1]"], "either count=N"),
        ("a.h5", ["count=0"], "count=0"),
        ("a.h5", ["count=many"], "count=many"),
        ("a.h5", ["count=2", "seed=-1"], "seed=-1"),
        ("a.h5", ["count=2", "data=unknown"], "mrsi3t"),
        ("a.txt", ["count=2"], "must end in .h5, .nii.gz or .nii"),
        ("a.h5", ["shape=[8,8,1]"], "written as NIfTI-MRS"),
        ("a.nii", ["shape=[8,8]"], "three positive whole numbers"),
        ("a.nii", ["shape=[8,0,1]"], "three positive whole numbers"),
        ("a.nii", ["shape=8"], "three positive whole numbers"),
        ("a.nii", ["shape=[9999,9999,9999]"], "smaller shape"),
        ("a.nii", ["shape=[2,2,2]"], "larger shape"),
    ],
)
def test_mistakes_are_refused_and_leave_nothing(refusal, tmp_path, name, arguments, message):
    out = [] if name is None else [f"out={tmp_path / name}"]
    assert message in refusal("simulate", "data=mrsi3t", *arguments, *out)
    assert not list(tmp_path.iterdir())


def test_stored_data_cannot_be_simulated(refusal, stored, tmp_path):
    arguments = "data=hdf5", f"data.path={stored.path}", "count=2", f"out={tmp_path / 'a.h5'}"
    assert "is not simulated" in refusal("simulate", *arguments)


def test_a_file_in_place_of_the_folder_is_refused(refusal, tmp_path):
    (tmp_path / "file").touch()
    out = tmp_path / "file" / "a.h5"
    assert "not a writable folder" in refusal("simulate", "data=mrsi3t", "count=2", f"out={out}")


@pytest.mark.parametrize(
    ("name", "size", "existing"),
    [
        ("a.h5", "count=2", "a.h5"),
        ("a.nii.gz", "count=2", "a.nii.gz"),
        ("a.nii.gz", "count=2", "a_truth.csv"),
        ("a.nii", "shape=[8,8,1]", "a_mask.nii.gz"),
        ("a.nii", "shape=[8,8,1]", "a_lesion.nii.gz"),
    ],
)
def test_nothing_is_overwritten(refusal, tmp_path, name, size, existing):
    (tmp_path / existing).write_text("mine")
    message = refusal("simulate", "data=mrsi3t", size, f"out={tmp_path / name}")
    assert f"{existing} already exists" in message
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {existing: "mine"}


def test_a_full_disk_at_the_last_file_leaves_none(refusal, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(simulated, "write_image", fail)
    message = refusal("simulate", "data=mrsi3t", "shape=[8,8,1]", f"out={tmp_path / 'a.nii'}")
    assert "No space left" in message
    assert not list(tmp_path.iterdir())


def test_a_set_that_the_disk_cannot_hold_is_refused_at_once(tmp_path, refusal):
    out = f"out={tmp_path / 'set.h5'}"
    assert "GB free" in refusal("simulate", "data=human3t", f"count={10**12}", out)


@pytest.mark.parametrize("room", [100_000, 1_000_000])
def test_a_disk_that_fills_up_leaves_no_set(tmp_path, refusal, room):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    main(["simulate", "data=human3t", "count=1", f"out={tmp_path / 'earlier.h5'}"])
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        message = refusal("simulate", "data=human3t", "count=128", f"out={tmp_path / 'set.h5'}")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "cannot write" in message
    assert [path.name for path in tmp_path.iterdir()] == ["earlier.h5"]
