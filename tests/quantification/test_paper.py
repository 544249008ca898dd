"""What a paper needs of a study: uncertainties, groups, exclusions, methods and a record."""

import hashlib
import json
import re

import nibabel
import numpy as np
import pytest
import scipy.stats
import yaml

import mrsbench
from mrsbench import InputError, WaterScaling
from mrsbench.reports.groups import difference

PATIENT = {"PatientName": "Zoe Doe", "PatientID": "zoe77", "ProtocolName": "zoe press"}
SCANNER = {"ManufacturersModelName": "Prisma of Zoe", "SoftwareVersions": "syngo MR E11"}


@pytest.fixture
def study(lab, brain):
    """Three controls, three patients with less NAA, and a noisy control. It gives the table."""
    rows = ["subject,group,age,snr"]
    for number, naa in enumerate([11, 12, 13, 7, 8, 9, 30], start=1):
        fid = brain.fid(150 if naa == 30 else 2, seed=number, NAA=naa, NAAG=0)
        lab.scan(f"study/P{number}/metab.nii", fid, **PATIENT, **SCANNER)
        rows.append(f"P{number},{'<b>ill|' if naa < 10 else 'control'},{20 + number},=1+1")
    (lab.folder / "table.csv").write_text("\n".join(rows))
    return lab.folder / "table.csv"


def test_one_command_gives_groups_methods_and_a_record(lab, study):
    options = "--subjects", study, "--min-snr", 20, "--save-spectra", "--cores", 1
    tables, out = lab.command(lab.folder / "study", *options), lab.folder / "out"
    wide, report = tables["wide"], (out / "report.html").read_text("utf-8")
    assert [row["excluded"] for row in wide] == [""] * 6 + ["SNR under 20"]
    assert [wide[3][key] for key in ("subject", "group", "age")] == ["P4", "<b>ill|", "24"]
    assert wide[3]["table_snr"] == "'=1+1"
    (row,) = (r for r in tables["results"] if r["metabolite"] == "tNAA" and "P4" in r["file"])
    for own, in_wide in [
        ("sd_percent", "tNAA_sd_percent"),
        ("ratio_tcr_low", "tNAA_ratio_tcr_low"),
    ]:
        assert row[own] == wide[3][in_wide]

    ill, control = (
        [float(row["tNAA_ratio_tcr"]) for row in rows] for rows in (wide[3:6], wide[:3])
    )
    low, high = scipy.stats.ttest_ind(control, ill, equal_var=False).confidence_interval()
    assert f"({low:.3f} to {high:.3f})" in report
    assert "control minus &lt;b&gt;ill|" in report
    assert report.index("Spectra") < report.index("Flagged") < report.index("<details>")

    methods = (out / "methods.md").read_text("utf-8")
    assert r"| \<b\>ill\| (n = 3) | control (n = 4) |" in methods
    assert "| Scanner | Prisma, syngo MR E11 |" in methods
    assert "an SNR under 20" in methods
    cited = set(re.findall(r"\[(\d+)\]", methods))
    assert cited == set(re.findall(r"^(\d+)\. ", methods, re.MULTILINE)) != set()

    settings = yaml.safe_load((out / "settings.yaml").read_text("utf-8"))
    assert "--min-snr 20" in settings["command"]
    for file in study, lab.folder / "study/P1/metab.nii":
        assert settings["sha256"][str(file)] == hashlib.sha256(file.read_bytes()).hexdigest()
    (saved, *_) = sorted(out.glob("spectra/*/processed.nii.gz"))
    header = nibabel.load(saved).header.extensions[0].content.decode()
    assert "Phasing" in [step["Method"] for step in json.loads(header)["ProcessingApplied"]]
    assert "zoe" not in (methods + str(settings) + header + report).lower()


def test_a_list_leaves_out_subjects_files_and_flags_and_a_slip_is_refused(lab, brain):
    for name in "s1", "s2", "s3":
        lab.scan(f"study/{name}.nii")
    lab.scan("study/s4.nii", SequenceName=None)
    listed = "--exclude", "s1", lab.folder / "study/s2.nii", "sequence_assumed"
    wide = lab.command(lab.folder / "study", *listed, "--cores", 1)["wide"]
    assert [row["excluded"] for row in wide] == ["listed", "listed", "", "sequence_assumed"]
    assert all(row["tNAA_ratio_tcr"] for row in wide)
    for options, cause in [({"exclude": "s9"}, "no flag, subject"), ({"group": "age"}, "vendor")]:
        with pytest.raises(InputError, match=cause):
            mrsbench.quantify_study(lab.folder / "study", **options)


def test_sessions_count_as_one_subject_and_namesakes_of_other_sites_do_not(lab):
    for name in "a/sub-1/sub-1_ses-1", "a/sub-1/sub-1_ses-2", "b/sub-1/sub-1":
        lab.scan(f"study/{name}_svs.nii")
    lab.command(lab.folder / "study", "--cores", 1)
    report = (lab.folder / "out/report.html").read_text("utf-8")
    assert re.search(r">all</td><td[^>]*>2</td>", report)


def test_folders_of_sessions_hold_the_same_subjects_and_wide_csv_names_them(lab):
    for name in "pre/sub-1", "pre/sub-2", "post/sub-1", "post/sub-2":
        lab.scan(f"study/{name}.nii")
    wide = lab.command(lab.folder / "study", "--group", "folder", "--cores", 1)["wide"]
    assert [row["folder"] for row in wide] == ["post", "post", "pre", "pre"]
    assert "pre minus post, paired" in (lab.folder / "out/report.html").read_text("utf-8")


def test_the_methods_tell_of_ghosts_editing_and_relaxation(lab, brain):
    time_s = brain.acquisition.time_s()
    ghost = 8 * brain.line(2.6, 0).sgn() * (-(((time_s - 0.2) / 0.015) ** 2)).exp()
    lab.scan("study/a.nii", brain.fid() + ghost)
    lab.scan("study/b.nii", brain=brain.on(te_ms=80), SequenceName="hermes press")
    lab.command(lab.folder / "study", "--correct-ratios", "--cores", 1)
    text = (lab.folder / "out/methods.md").read_text("utf-8")
    for words in (
        "echoes were fitted and subtracted where they were found (1 of 2 scans).",
        "had editing pulses",
        "each metabolite's relaxation",
        "T1, T2",
    ):
        assert words in text


def test_the_table_tells_whose_a_file_is_and_its_sessions_can_be_the_groups(lab):
    rows = ["file,subject,visit,drug"]
    for number, row in enumerate(["2,pre,none", "2,post,x", "1,pre,None", "1,post,NA"], start=1):
        rows.append(f"{lab.scan(f'study/scan_{number}.nii').name},{row}")
    (table := lab.folder / "study/table.csv").write_text("\n".join(rows))
    options = "--subjects", table, "--exclude", 1, "--group", "session", "--cores", 1
    wide = lab.command(lab.folder / "study", *options)["wide"]
    assert [row["excluded"] for row in wide] == ["", "", "listed", "listed"]
    assert [row["session"] for row in wide] == ["pre", "post"] * 2
    assert [row["drug"] for row in wide] == ["none", "x", "None", ""]
    assert "pre minus post" in (lab.folder / "out/report.html").read_text("utf-8")


def test_groups_that_differ_in_case_get_a_note_and_spaces_do_not_count(lab, capsys):
    for name in "s1", "s2", "s3", "s4":
        lab.scan(f"study/{name}.nii")
    table = lab.folder / "table.csv"
    table.write_text('subject,group\ns1,Patient\ns2,patient\ns3,control\ns4," control\t"')
    lab.command(lab.folder / "study", "--subjects", table, "--cores", 1)
    assert "| control (n = 2) |" in (lab.folder / "out/methods.md").read_text("utf-8")
    for text in "".join(capsys.readouterr()), (lab.folder / "out/report.html").read_text("utf-8"):
        assert "kept apart: Patient, patient." in text


def test_folders_group_from_the_top_and_methods_claim_no_more_than_is_known(lab):
    for name in "ill/s1", "ill/s2", "well/s3":
        lab.scan(f"study/{name}/mrs/metab.nii", SequenceName=None)
    options = "--water", lab.water(), "--tissue", 0.5, 0.4, 0.1, "--group", "folder"
    lab.command(lab.folder / "study", *options, "--cores", 1)
    methods = (lab.folder / "out/methods.md").read_text("utf-8")
    assert "| ill (n = 2) | well (n = 1) |" in methods
    assert "with one set of tissue fractions" in methods
    assert "with PRESS (assumed)" in methods
    assert "| Flip angle | 90 degrees (assumed) |" in methods


def test_methods_doubt_a_voxel_at_the_origin_and_claim_no_vendors_pulses(lab):
    lab.scan("study/a/s1.nii", affine=lab.place(10, (0, 0, 0)), Manufacturer="GE")
    lab.scan("study/b/s2.nii", Manufacturer="GE")
    out = lab.folder / "out"
    mrsbench.quantify_study(lab.folder / "study", out=out, group="folder", cores=1)
    methods = (out / "methods.md").read_text("utf-8")
    assert "| Voxel size | 10 x 10 x 10 mm (unconfirmed) | 20 x 20 x 20 mm |" in methods
    assert "| Sequence | PRESS | PRESS |" in methods
    assert "stand-ins for the pulses of GE" in methods
    assert "gave the fit its starting values" in methods
    assert all("LCModel" in page.read_text("utf-8") for page in out.glob("report_pages/*"))


def test_the_methods_of_a_phantom_claim_no_tissue_or_relaxation(lab):
    lab.command(lab.scan("a.nii"), "--water", lab.water(), "--water-content", 1)
    paragraph = (lab.folder / "out/methods.md").read_text("utf-8").partition("##")[0]
    assert "scaled to unsuppressed water" in paragraph
    assert not re.search("tissue|relaxation", paragraph)


def test_a_study_of_which_all_scans_are_left_out_is_still_written(lab, capsys):
    scans = lab.scan("a.nii"), lab.scan("b.nii")
    wide = lab.command(*scans, "--min-snr", 9999, "--cores", 1)["wide"]
    assert [row["excluded"] for row in wide] == ["SNR under 9999"] * 2
    assert re.search("Left out of the statistics.*a.nii, .*b.nii", capsys.readouterr().out)


def test_methods_name_the_molal_unit_and_take_no_software_for_a_scanner(lab):
    lab.command(lab.scan("a.nii", SoftwareVersions="6.0.541"), "--water", lab.water(), "--molal")
    methods = (lab.folder / "out/methods.md").read_text("utf-8")
    assert "mmol/L and mmol/kg" in methods
    assert "| Scanner | model not stated, software 6.0.541 |" in methods


def test_the_same_subjects_in_two_groups_are_compared_in_pairs():
    before, after = np.array([1.0, 2.0, 4.0]), np.array([1.2, 2.1, 4.3])
    mean, half = difference(dict(enumerate(before)), dict(enumerate(after)))
    interval = scipy.stats.ttest_rel(after, before).confidence_interval()
    assert (mean - half, mean + half) == pytest.approx(tuple(interval))


def test_further_figures_and_molal_units_are_what_was_put_in(lab, brain):
    scaling = WaterScaling((0.5, 0.3, 0.2))
    clean = lab.quantify(lab.scan("a.nii"), water=lab.water(), scaling=scaling, molal=True)
    molar, molal = clean.mmol_per_l("tCr"), clean.mmol_per_kg("tCr")
    assert molal.value == pytest.approx(molar.value * 0.8 / (0.5 * 0.78 + 0.3 * 0.65))
    sd_percent = 100 * (molar.high - molar.value) / 1.96 / molar.value
    assert clean.sd_percent[:, clean.names.index("tCr")] == pytest.approx(sd_percent, rel=1e-3)
    # The width of a Voigt line, by Olivero and Longbothum's formula.
    width_hz = 0.5346 * 4 + (0.2166 * 4**2 + 4**2) ** 0.5
    assert clean.figures["water_linewidth_hz"] == pytest.approx(width_hz, rel=0.05)

    fatty = lab.quantify(lab.scan("b.nii", brain.fid() + 20 * 8.5 * brain.line(1.3, 20)))
    assert fatty.figures["lipids_tcr"] - clean.figures["lipids_tcr"] == pytest.approx(20, rel=0.25)
    doubled = 2 * brain.fid(0) - brain.fid(1, **dict.fromkeys(brain.basis.names, 0))
    found = lab.quantify(lab.scan("c.nii", doubled)).figures["macromolecules_tcr"]
    assert found == pytest.approx(clean.figures["macromolecules_tcr"] / 2, rel=0.15)


def test_the_voxel_is_drawn_where_it_lies_and_one_beside_the_head_is_flagged(lab):
    head = np.zeros((40, 40, 40))
    head[8:32, 8:32, 8:32] = 1
    head[20:26, 15:21, 22:28] = 3  # the voxel of 20 mm about (5, -10, 15), with a margin
    affine = lab.place(4, (-84, -80, -84))
    result = lab.quantify(lab.scan("a.nii"), anatomy=lab.image("t1.nii", head, affine))
    placed = result.placement
    assert result.flags() == [()]
    assert (placed.brightness[placed.inside] > 200).mean() > 0.9
    assert placed.inside.mean((1, 2)) == pytest.approx([(20 / 160) ** 2] * 3, rel=0.1)
    other = lab.image("other.nii", head, lab.place(4, (0, -80, -84)))
    assert lab.quantify(result.file, anatomy=other).flags() == [("match_unsure",)]
    lab.command(result.file, "--anatomy", lab.folder / "t1.nii")
    assert "Sagittal" in (lab.folder / "out/report.html").read_text("utf-8")
