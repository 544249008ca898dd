"""Flags that mean what they say."""

import pytest
import torch

from mrsbench.physics.metabolites import brain_metabolites

NONE = dict.fromkeys(brain_metabolites(), 0)


def as_grid(lab, *fids):
    return lab.scan("a.nii", torch.stack(fids), (len(fids), 1, 1))


def test_choline_is_found_under_large_lipids(lab, brain):
    lines = {1.3: 600, 0.9: 150, 2.03: 70, 2.25: 50}
    lipids = sum(area * brain.line(ppm, 22) for ppm, area in lines.items())
    scan = lab.scan("a.nii", brain.fid(3, **NONE | {"GPC": 3}) + lipids)
    result = lab.quantify(scan, water=lab.water())
    assert result.flags() == [("no_tcr", "lipid")]
    assert result.mmol_per_l("tCho").value == pytest.approx(3, rel=0.2)


def test_a_failed_fit_is_not_no_signal(lab, brain):
    unknown = 60 * brain.line(0.45) + brain.noise(1.0)
    failed, noise = lab.quantify(as_grid(lab, unknown, brain.noise(1.0))).flags()
    assert "fit_failed" in failed
    assert "no_signal" not in failed
    assert noise == ("no_signal",)


def test_a_lone_singlet_is_withheld_unless_more_tells_what_it_is(lab, brain):
    glycine, dmso = lab.solution(-0.15, Gly=20), 60 * brain.line(2.75) + brain.noise(1.0)
    scan = as_grid(lab, glycine, dmso, lab.solution(NAA=12))
    result = lab.quantify(scan, water=lab.water(size=[1.0] * 3, shape=(3, 1, 1)))
    assert ["ambiguous" in flags for flags in result.flags()] == [True, True, False]
    assert result.estimate.concentrations.value[:2].isnan().all()
    assert result.mmol_per_l("tNAA").value[2] > 10


def test_a_clean_phantom_with_sharp_lines_has_no_flag_until_it_has_a_ghost(lab, brain):
    """As in a real one, peaks lie up to 0.015 ppm off their published places."""
    time_s = brain.acquisition.time_s()
    shifts_ppm = {"NAA": 0, "Cr": 0.005, "PCh": -0.005, "mI": 0.01, "Glu": -0.01, "Lac": 0.005}
    amounts_mm = {"NAA": 12.5, "Cr": 10, "PCh": 3, "mI": 7.5, "Glu": 12.5, "Lac": 5}
    fid = sum(lab.solution(shifts_ppm[name], 0.1, **{name: mm}) for name, mm in amounts_mm.items())
    spectrum = torch.fft.fft(fid, 4096)
    multiplets = (torch.fft.ifftshift(brain.acquisition.ppm(4096)) - 2.5).abs() < 0.35
    moved = torch.fft.ifft(spectrum * multiplets)[:2048]
    fid = fid + moved * ((2j * torch.pi * 1.8 * time_s).exp() - 1)
    echo = 8 * (-(((time_s - 0.2) / 0.02) ** 2)).exp() * brain.line(1.7).sgn()
    result = lab.quantify(as_grid(lab, fid, fid + echo))
    assert result.quality.residual[0] > 5
    assert result.flags()[0] == ()
    assert "ghost" in result.flags()[1]


def test_a_peak_above_water_is_no_mirrored_brain(lab, brain):
    result = lab.quantify(lab.scan("a.nii", 40 * brain.line(7.3) + brain.noise(1.0)))
    assert result.flags() == [("no_signal",)]
    assert "has been flipped" not in " ".join(result.notes)


def test_an_assumed_sequence_and_dropped_transients_show_in_the_tables(lab, brain):
    fids = brain.fid(0) + brain.noise(2.0, 16)
    fids[3], fids[8:10] = brain.noise(200.0), brain.water()
    scan = lab.scan("a.nii", fids, SequenceName="acc_voxel")
    tables = lab.command(scan)
    assert {row["flags"] for row in tables["results"]} == {"sequence_assumed"}
    (quality,) = tables["quality"]
    assert (quality["transients_dropped"], quality["transients_unsuppressed"]) == ("1", "2")
    report = (lab.folder / "out" / "report.html").read_text("utf-8")
    assert "Dropped transients: 4. Unsuppressed transients: 9, 10." in report
    assert lab.quantify(scan, sequence="press").flags() == [()]
