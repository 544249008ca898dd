"""MEGA-PRESS scans give GABA+, and all other edited scans only their unedited rows."""

import importlib.util
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import torch

import mrsbench
from mrsbench import InputError
from mrsbench.io.bases import cached_basis
from mrsbench.io.bases.lcmodel import write_basis
from mrsbench.io.relaxation_table import read_relaxation_table
from mrsbench.physics.conventions import to_spectrum
from mrsbench.physics.editing import with_editing
from mrsbench.physics.metabolites import brain_metabolites
from mrsbench.physics.pulses import IDEAL
from mrsbench.physics.signal import voigt
from mrsbench.quantification.options import Options
from mrsbench.quantification.study.planning import plan_study

GABA_PLUS, TNAA, UNPROVEN = 2.6 / 8.5, 12.3 / 8.5, ("editing_unproven",)


@dataclass(frozen=True)
class Mega:
    """A brain with 2.6 mM of GABA, and its bases for OFF and ON."""

    brain: object
    bases: list

    def rows(self, pairs=4, noise=0.4, gaba_mm=2.6):
        """[condition, transient, time], OFF and then ON."""
        amounts = torch.tensor(list((brain_metabolites() | {"GABA": gaba_mm}).values())).cfloat()
        clean = torch.stack([amounts @ basis.fids for basis in self.bases]) * self.brain.line()
        return clean[:, None] + self.brain.noise(noise, 2, pairs)

    def changed(self, *voigt_arguments, **named):
        return voigt(self.brain.acquisition.time_s(), *voigt_arguments, **named)


@pytest.fixture(scope="module")
def mega(brain):
    late, off = brain.on(te_ms=68, points=1024), with_editing(IDEAL, "generic")
    names, conditions = tuple(brain_metabolites()), (off, replace(off, is_on=True))
    return Mega(late, [cached_basis(names, late.acquisition, 2.0, c, True) for c in conditions])


@pytest.fixture
def quantify(lab, mega):
    """Of rows [condition, transient, time], which are stored in turn."""

    def run(rows, header=None, **options):
        file = lab.scan("a.nii", rows.transpose(0, 1), brain=mega.brain, **header or {})
        return lab.quantify(file, **options)

    return run


def ratio(result, name="GABA+"):
    return result.ratio_tcr(name).value.tolist()


@pytest.mark.parametrize(
    "header",
    [
        {},
        {"dim_5": "DIM_EDIT", "dim_5_header": {"EditCondition": ["OFF", "ON"]}},
        {"dim_5": "DIM_USER_0", "SequenceName": "svs_edit", "EditTarget": "GABA"},
    ],
)
def test_the_data_tell_on_from_off_and_give_gaba_plus(mega, quantify, header):
    rows = mega.rows().flip(0)
    result = quantify(rows.mean(1, keepdim=True) if header else rows, header)
    assert ratio(result) == pytest.approx([GABA_PLUS], rel=0.05)
    assert result.ratio_tcr("GABA+").covers(torch.tensor(GABA_PLUS))
    assert ratio(result, "tNAA") == pytest.approx([TNAA], rel=0.02)
    assert result.flags() == [UNPROVEN]
    assert "GABA" not in result.names


def test_macromolecules_at_3_ppm_count_as_the_gaba_of_their_area(mega, quantify):
    rows, grid = mega.rows(gaba_mm=1.3), mega.brain.acquisition
    off, on = (basis.select(["GABA"]).fids[0] for basis in mega.bases)
    gaba, under = (on - off) * mega.brain.line(), mega.brain.line(3.0) * mega.changed(0, 0, 12)
    areas = to_spectrum(torch.stack([gaba, under]))
    areas = areas[:, grid.band(2.8, 3.2)].real.sum(1)
    rows[1] += 1.3 * areas[0] / areas[1] * under
    assert ratio(quantify(rows)) == pytest.approx([GABA_PLUS], rel=0.06)


def test_drift_and_an_offset_between_the_conditions_leave_gaba_plus(mega, quantify):
    rows = mega.rows() * mega.changed(torch.arange(4.0), phase_rad=torch.arange(4.0) / 5)
    rows[1] *= mega.changed(4.0, phase_rad=2.5)
    result = quantify(rows.conj().resolve_conj())
    assert ratio(result) == pytest.approx(ratio(quantify(mega.rows())), rel=0.03)
    assert result.flags() == [(*UNPROVEN, "mirrored")]
    drifting = mega.rows() * mega.changed(5 * torch.arange(4.0))
    assert "editing_drift" in quantify(drifting).flags()[0]


def test_transients_are_dropped_in_pairs(mega, quantify):
    rows = mega.rows(8)
    rows[1, 2] *= mega.changed(0, 12)
    rows[0, 5] = torch.nan
    result = quantify(rows)
    assert result.transients.corrupted[0].nonzero()[:, 0].tolist() == [2, 5]
    assert ratio(result) == pytest.approx([GABA_PLUS], rel=0.05)


def test_what_is_left_of_creatine_and_choline_is_flagged(mega, quantify):
    rows = mega.rows()
    rows[1] *= mega.changed(0, 1.0)
    result = quantify(rows)
    assert result.flags() == [(*UNPROVEN, "subtraction_artefact")]
    assert ratio(result) == pytest.approx([GABA_PLUS], rel=0.1)


def test_lipids_of_ten_times_naa_that_do_not_cancel_hide_neither_on_nor_gaba(mega, quantify):
    lipids = 1200 * (mega.brain.line(1.3, 20) + 0.15 * mega.brain.line(2.05, 20))
    result = quantify(mega.rows() + torch.tensor([1, 0.7 + 0.3j])[:, None, None] * lipids)
    assert "lipid" in result.flags()[0]
    assert ratio(result) == pytest.approx([GABA_PLUS], rel=0.2)


def test_blocks_and_water_work_as_for_any_scan(lab, mega, quantify):
    water = lab.scan("water.nii", mega.brain.water(), brain=mega.brain)
    scaling = mrsbench.WaterScaling(metabolite_t1_ms=1400)
    result = quantify(mega.rows(), water=water, block=2, scaling=scaling)
    assert ratio(result) == pytest.approx([GABA_PLUS] * 2, rel=0.08)
    # GABA+ has the T2 of GABA, 89 ms, and tCr 156 ms.
    expected = result.ratio_tcr("GABA+").value * torch.tensor(68 / 89 - 68 / 156).exp()
    found = result.mmol_per_l("GABA+").value / result.mmol_per_l("tCr").value
    assert found.tolist() == pytest.approx(expected.tolist(), rel=1e-3)


@pytest.mark.parametrize(
    ("header", "options", "reason"),
    [
        ({"ProtocolName": "HERMES"}, {}, "another target"),
        ({"EditTarget": ["GABA", "GSH"]}, {}, "another target"),
        ({"EditPulse": {"ON": {"PulseOffset": 1.9}, "OFF": {"PulseOffset": 1.5}}}, {}, "another"),
        ({}, {"omit": ["GABA"]}, "GABA is not fitted"),
        ({}, {"gap_ppm": [(2.9, 3.0)]}, "3 ppm is not fitted"),
        ({}, {"model": "posterior"}, "only the fit models editing"),
    ],
)
def test_other_editing_keeps_its_flag_and_its_unedited_rows(
    mega, quantify, header, options, reason
):
    result = quantify(mega.rows(), header, **options)
    assert "edited" in result.flags()[0]
    assert "GABA+" not in result.names
    assert any(reason in note for note in result.notes)


def test_a_study_joins_the_files_of_each_condition_and_draws_the_difference(lab, mega):
    off, on = mega.rows().mean(1)
    for name, fid in {"editOFF": on, "editON": off, "editDIFF": on - off}.items():
        lab.scan(f"study/s1_{name}.nii", fid, brain=mega.brain, SequenceName="svs_edit")
    for name in "on", "off":
        lab.scan(f"study/light_{name}.nii")
    rows = lab.command(lab.folder / "study", "--save-spectra", "--cores", "1")["wide"]
    assert [row["flags"] for row in rows] == ["", "", *UNPROVEN]
    assert float(rows[2]["GABA+_ratio_tcr"]) == pytest.approx(GABA_PLUS, rel=0.05)
    (page,) = (lab.folder / "out").rglob("*editOFF.html")
    assert "ON minus OFF" in page.read_text()
    assert "made spectra only" in page.read_text()
    (curves,) = (lab.folder / "out").rglob("difference.csv")
    assert "GABA+" in curves.read_text().split("\n")[0]


@pytest.mark.parametrize("left", [0, 0.3])
@pytest.mark.parametrize("name", ["water", "series7"])
def test_the_difference_of_a_water_scan_is_neither_a_scan_nor_water(lab, mega, name, left):
    off, on = mega.rows().mean(1)
    water = mega.brain.water(36_000)
    fids = {"s_off": off, "s_on": on, f"{name}_off": water}
    for stem, fid in (fids | {f"{name}_diff": left * water + mega.brain.noise(1)}).items():
        lab.scan(f"{stem}.nii", fid, brain=mega.brain, SequenceName="svs_edit")
    plan = plan_study([lab.folder], Options())
    assert [(job.path.stem, job.water.stem) for job in plan.jobs] == [("s_off", f"{name}_off")]
    assert any("differences of water" in note for note in plan.notes)


def test_a_file_that_is_not_the_other_condition_gives_no_gaba_plus(lab, mega):
    off, on = mega.rows().mean(1)
    file = lab.scan("off.nii", off, brain=mega.brain)
    other = lab.scan("other.nii", on, brain=mega.brain, affine=lab.place(centre_mm=(40, 0, 0)))
    with pytest.raises(InputError, match="differ in their voxel"):
        lab.quantify(file, edit_on=other)
    result = lab.quantify(file, edit_on=lab.scan("diff.nii", on - off, brain=mega.brain))
    assert result.flags() == [("edited",)]
    on = lab.scan("on.nii", on, brain=mega.brain)
    assert lab.quantify(on, edit_on=on).ratio_tcr("tNAA").value.isnan().all()


def test_an_on_file_is_flagged_if_no_position_ties_it_to_the_off_file(lab, mega):
    off, on = mega.rows().mean(1)
    file = lab.scan("off.nii", off, brain=mega.brain)
    unplaced = lab.scan("on.nii", on, brain=mega.brain, affine=np.diag([1e4, 1e4, 1e4, 1]))
    result = lab.quantify(file, edit_on=unplaced)
    assert set(result.flags()[0]) == {"match_unsure", *UNPROVEN}


def test_an_on_file_is_refused_for_a_scan_that_has_both_conditions(lab, mega, quantify):
    other = lab.scan("other.nii", mega.rows().transpose(0, 1), brain=mega.brain)
    with pytest.raises(InputError, match="ON and OFF in turn"):
        quantify(mega.rows(), edit_on=other)


def test_the_methods_name_the_sequence_and_count_both_conditions(lab, mega, quantify):
    lab.command(lab.scan("b.nii", mega.rows().transpose(0, 1), brain=mega.brain))
    methods = (lab.folder / "out" / "methods.md").read_text()
    assert "with MEGA-PRESS (TE 68 ms" in methods
    assert "; 8 averages" in methods
    with pytest.raises(InputError, match="only 4 pairs"):
        quantify(mega.rows(), block=8)


def test_a_relaxation_table_may_name_gaba_plus(tmp_path):
    (table := tmp_path / "times.csv").write_text("metabolite,t1_ms,t2_ms\nGABA+,800,50\n")
    assert read_relaxation_table(table).of("GABA+") == (800, 50)


def test_a_users_own_bases_serve_if_both_are_given_in_their_order(lab, mega, quantify):
    off, on = files = lab.folder / "off.BASIS", lab.folder / "on.BASIS"
    for file, basis in zip(files, mega.bases, strict=True):
        write_basis(file, basis)
    result = quantify(mega.rows(), basis=off, basis_on=on)
    assert ratio(result) == pytest.approx([GABA_PLUS], rel=0.05)
    assert quantify(mega.rows(), basis=off).flags() == [("edited",)]
    with pytest.raises(InputError, match="no basis for ON"):
        quantify(mega.rows(), basis=off, basis_on=off)


@pytest.mark.slow
def test_gaba_plus_of_another_simulators_scans_from_the_header_alone(shared_data, monkeypatch):
    script = Path(__file__).parents[2] / "scripts" / "edited_accuracy.py"
    spec = importlib.util.spec_from_file_location("edited_accuracy", script)
    monkeypatch.setitem(sys.modules, spec.name, module := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(module)
    maker = module.Maker.of(shared_data / "edited" / "mega_press68_basis.h5")
    found = module.scores(maker, 12, module.TEN_MINUTES, 0, (0, 0.3))
    assert found["scans with GABA+"] == 12
    assert found["error %"] < 10
    assert found["slope"] > 0.9
    assert found["coverage %"] > 80


@pytest.mark.slow
def test_the_public_made_files_give_gaba_plus_and_their_tnaa(shared_data):
    folder = shared_data / "faults" / "series"
    files = [*folder.glob("mega_*.SDAT"), *folder.glob("mega_*.rda"), *folder.glob("mega_cmrr*")]
    study = mrsbench.quantify_study([*files, folder / "edited_bids"], pulses="ideal", cores=1)
    assert len(study.results) == 5
    for result in study.results.values():
        assert result.ratio_tcr("GABA+").value.isfinite().all()
        if result.water_file:
            assert result.mmol_per_l("tNAA").value.item() == pytest.approx(12, rel=0.05)
        elif "cmrr" in result.file.name:
            assert ratio(result, "tNAA") == pytest.approx([1.45], rel=0.05)
