from dataclasses import replace

import numpy as np
import pytest
import torch

from mrsbench.cli.config import build, compose
from mrsbench.errors import InputError
from mrsbench.evaluation.truth import Truth
from mrsbench.io.images import write_image
from mrsbench.io.scans.nifti import write_nifti_mrs
from mrsbench.methods.b0.analysis.sources import Mix, Sources
from mrsbench.methods.b0.generator.scores import naa_width_hz
from mrsbench.physics.field_maps import cubes, spread_hz
from mrsbench.physics.measures import peak_height
from mrsbench.physics.resampling import resample
from mrsbench.physics.signal import voigt
from mrsbench.simulation.ranges import seeded

PARTS = ("train", "validation", "calibration", "test")


def pair_data(*overrides, seed=0):
    sizes = [f"data.{part}_size=8" for part in PARTS]
    return build(compose("train", ["data=b0_3t", *sizes, *overrides]).data, "data", seed)


@pytest.fixture(scope="module")
def data():
    return pair_data()


@pytest.fixture(scope="module")
def study(data, tmp_path_factory):
    """Four subjects as a scanner would leave them, and the pairs that they were made from."""
    folder, made, grid = tmp_path_factory.mktemp("study"), {}, data.task.acquisition
    scanner = replace(grid, bandwidth_hz=2000, points=1536)
    voxel, settings = cubes(torch.tensor([[10.0, -15, 20]]), 20), data.settings.stand_ins
    for index, name in enumerate("abcd"):
        generator = seeded("study", index)
        head = settings.head.draw(grid.frequency_mhz, generator)
        made[name] = data.field_simulator.subject(head.cut(voxel), settings, generator)
        fid = 1e-4 * made[name].fid * voigt(grid.time_s(), 6.0, phase_rad=1.0)
        fid = resample(fid, grid, scanner)
        write_nifti_mrs(folder / f"{name}.nii", [fid], 1, scanner, (1, 1, 1), voxel[0].numpy())
        write_image(folder / f"{name}_hz.nii", head.hz.numpy(), head.affine.numpy())
    return folder, made


def listed(folder, names="abcd", spectra=True):
    rows = (f"{name},{name}_hz.nii,{f'{name}.nii' if spectra else ''}" for name in names)
    (folder / "pairs.csv").write_text("\n".join(["subject,field_map,spectrum", *rows]))
    return f"data.pairs={folder / 'pairs.csv'}"


def test_no_stand_in_is_shared_between_parts_or_depends_on_the_seed(data):
    fields = torch.cat([data.cohort(part).pairs.field_hz for part in PARTS])
    assert len(fields.unique(dim=0)) == 32
    assert torch.equal(pair_data(seed=1).held_out("test").fid, data.held_out("test").fid)


def test_a_stand_in_is_its_metabolites_its_baseline_and_noise(data):
    task, generator = data.task, seeded("flat")
    flat = torch.zeros(4, 16, 16, 16)
    pairs = data.field_simulator.subject(flat, data.settings.stand_ins, generator)
    for fid, mm, width_hz, baseline in zip(
        pairs.fid, pairs.concentrations_mm, pairs.linewidth_hz, pairs.baseline, strict=True
    ):
        metabolites = mm @ task.spectrum(task.basis.broadened_to(float(width_hz)).fids).real
        spectrum = task.spectrum(fid).real
        assert (spectrum - metabolites - baseline).norm() < 0.6 * (spectrum - metabolites).norm()


def test_summed_spectra_have_the_width_and_snr_that_they_state(data):
    task, field = data.task, data.held_out("test").field_hz[:1]
    fields = torch.tensor([0.0, 2, 4])[:, None, None, None] * field / spread_hz(field)
    # NAAG and glutamate would widen the peak that is measured.
    only_naa = torch.tensor([[10.0 * (name == "NAA") for name in task.names]] * 3)
    batch = data.field_simulator(fields, seeded("sum"), only_naa)
    assert (batch.linewidth_hz.diff() > 2).all()
    widths_hz = naa_width_hz(task, task.spectrum(batch.fid).real)
    assert widths_hz.tolist() == pytest.approx(batch.linewidth_hz.tolist(), rel=0.3)
    noise = batch.fid[:, -256:].std(1) * (task.acquisition.points / 2) ** 0.5
    snr = peak_height(batch.fid, task.acquisition, 2.01, 0.1) / noise
    assert snr.tolist() == pytest.approx(batch.snr.tolist(), rel=0.2)


def test_a_mix_has_its_counts_and_never_opens_a_held_out_subject():
    fresh = pair_data()
    spectra, mm = Sources(fresh, None, 0)(Mix(reference=True, simulated=5, physics=3))
    assert spectra.shape == (16, 379)
    assert len(mm.unique(dim=0)) == 16
    assert list(fresh._cohorts) == ["train"]


def test_a_users_pairs_come_back_with_their_fields_ratios_and_baselines(study):
    folder, made = study
    own = pair_data(listed(folder))
    assert sorted(name for part in PARTS for name in own.cohort(part).subjects) == list("abcd")
    for part in PARTS:
        read, truth = own.cohort(part).pairs, made[own.cohort(part).subjects[0]]
        assert torch.allclose(read.field_hz, truth.field_hz, atol=1e-3)
        found, true = (
            Truth.of(own.task.names, each.concentrations_mm).select(["tNAA", "tCho"])
            for each in (read, truth)
        )
        assert torch.allclose(found.ratios, true.ratios, rtol=0.1)
        scale = true.concentrations[0, 0] / found.concentrations[0, 0]
        spectrum, original = (own.task.spectrum(each.fid).real for each in (read, truth))
        assert (scale * spectrum - original).norm() < 0.2 * original.norm()
        assert (scale * read.baseline - truth.baseline).norm() < 0.4 * truth.baseline.norm()


def test_the_split_ignores_the_order_of_rows_and_maps_alone_give_stand_ins(study):
    first, second = (
        pair_data(listed(study[0], names, spectra=False)) for names in ("abcd", "dbac")
    )
    assert first.cohort("test").subjects == second.cohort("test").subjects
    assert not first.measured
    assert len(first.held_out("test")) == first.settings.stand_ins.voxels_per_subject


def test_unusable_pairs_are_refused(study, data):
    folder, made = study
    with pytest.raises(InputError, match="at least 4"):
        pair_data(listed(folder, "abc"))
    with pytest.raises(InputError, match=r"line \d: .*unlike the protocol"):
        pair_data(listed(folder), "data.protocol.acquisition.te_ms=20").cohort("train")
    for name in "wxyz":
        write_nifti_mrs(
            folder / f"{name}.nii", [made["a"].fid], 1, data.task.acquisition, (1, 1, 1), np.eye(4)
        )
        write_image(folder / f"{name}_hz.nii", np.ones((4, 4, 4)), np.eye(4) + 9 * np.eye(4, k=3))
    with pytest.raises(InputError, match="outside its field map"):
        pair_data(listed(folder, "wxyz")).cohort("train")
    with pytest.raises(InputError, match="hardly any place"):
        pair_data(
            listed(folder, "wxyz", spectra=False), "data.stand_ins.voxels_per_subject=1"
        ).cohort("train")
    with pytest.raises(InputError, match="split by subject"):
        data.use_fold(0, 4)
