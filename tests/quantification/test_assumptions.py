"""What a header says is modelled, flagged or refused, and each value is told with its source."""

import json
import math

import nibabel
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import mrsbench
from mrsbench import InputError, WaterScaling
from mrsbench.io.scans import read_scan

T1_MS = 1400
GREY = WaterScaling((1, 0, 0), (T1_MS,) * 3, (9e4,) * 3, T1_MS, 9e4)
WATER = 55_510 * 0.78 / 36_000
RATIO = 12.3 / 8.5


def steady(tr_s, flip_deg=90):
    """The signal after many pulses, found by playing them."""
    flip, stored = math.radians(flip_deg), 1.0
    for _ in range(200):
        stored = 1 - (1 - stored * math.cos(flip)) * math.exp(-1000 * tr_s / T1_MS)
    return stored * math.sin(flip)


def tcr(result):
    return result.mmol_per_l("tCr").value.tolist()


@pytest.fixture
def edited(brain):
    """The brain at the TE of HERMES, 80 ms, and its ON and OFF transients [2, 4, time]."""
    late = brain.on(te_ms=80)
    on = [late.fid(3, seed=seed, NAA=1, NAAG=0) for seed in range(4)]
    off = [late.fid(3, seed=seed) for seed in range(4, 8)]
    return late, torch.stack([torch.stack(on), torch.stack(off)])


@pytest.mark.parametrize(
    "header",
    [
        {},
        {"SequenceName": "eja_svs_mpress"},
        {"dim_5_header": {"EditCondition": ["ON", "OFF"]}},
        {"dim_5": "DIM_EDIT"},
        {"dim_5": "DIM_USER_0", "SequenceName": "svs_edit"},
    ],
)
def test_of_an_edited_scan_the_rows_that_were_not_edited_are_quantified(lab, edited, header):
    late, fids = edited
    rows = fids.mean(1) if "dim_5" in header else fids.transpose(0, 1)
    result = lab.quantify(lab.scan("a.nii", rows, brain=late, **header))
    assert result.ratio_tcr("tNAA").value.tolist() == pytest.approx([RATIO], rel=0.05)
    assert result.flags() == [("edited",)]


def test_a_label_decides_where_the_editing_pulse_leaves_naa(lab, brain):
    fids = torch.stack([brain.fid(Lac=0), brain.fid(Lac=4)])
    labels = {"dim_5": "DIM_EDIT", "dim_5_header": {"EditCondition": ["ON", "OFF"]}}
    found = lab.quantify(lab.scan("a.nii", fids, **labels)).ratio_tcr("Lac").value
    assert found.tolist() == pytest.approx([4 / 8.5], rel=0.15)


def test_an_edited_spectrum_alone_is_withheld_and_a_short_te_is_no_editing(lab, brain, edited):
    late, (on, _) = edited
    alone = lab.quantify(lab.scan("a.nii", on.mean(0), brain=late, SequenceName="svs_edit"))
    assert "edited_on" in alone.flags()[0]
    assert alone.to_dataframe()["ratio_tcr"].isna().all()
    assert lab.quantify(lab.scan("b.nii", ProtocolName="GABA study")).flags() == [()]


def test_only_the_water_may_have_an_axis_of_editing(lab, brain):
    fids = torch.stack([0.3 * brain.water(), brain.water()])
    water = lab.scan("water.nii", fids, dim_5="DIM_EDIT")
    result = lab.quantify(lab.scan("a.nii"), water=water)
    assert tcr(result) == pytest.approx(tcr(lab.quantify(result.file, water=lab.water("w.nii"))))


@pytest.mark.parametrize("tag", ["DIM_DYN", "DIM_USER_0"])
def test_each_row_of_a_series_of_trs_has_its_own(lab, brain, tag):
    trs_s = [1, 2, 6, 1, 2] if tag == "DIM_DYN" else [1, 2, 6]
    fids = torch.stack([steady(tr_s) * brain.fid(0.3) for tr_s in trs_s])
    scan = lab.scan("a.nii", fids, dim_5=tag, dim_5_header={"RepetitionTime": trs_s})
    result = lab.quantify(scan, water=lab.water(size=WATER), scaling=GREY)
    assert tcr(result) == pytest.approx([8.5] * 3, rel=0.03)
    assert result.flags() == [()] * 3


def test_b_values_make_rows_and_the_weighted_one_is_flagged(lab, brain):
    fids = torch.stack([size * brain.fid() for size in (1, 1, 0.7, 0.7)])
    values = {"Bval": {"Value": [0, 0, 3000, 3000], "Description": "b-value"}}
    result = lab.quantify(lab.scan("a.nii", fids, dim_5_header=values))
    assert result.flags() == [(), ("not_modelled",)]


def test_unmarked_conditions_are_flagged(lab, brain):
    fids = torch.stack([size * brain.fid(seed=n) for n, size in enumerate([1, 0.85, 0.7] * 3)])
    for block in None, 9:
        assert "not_repeats" in lab.quantify(lab.scan("a.nii", fids), block=block).flags()[0]


@pytest.mark.parametrize(
    ("tag", "keys", "flags"),
    [
        ("DIM_USER_0", {"Gradient": {"Value": {"start": 0, "increment": 20}}}, ("not_modelled",)),
        ("DIM_INDIRECT_0", {}, ("not_modelled",)),
        ("DIM_USER_0", {"Gradient": {"Value": [20, 20]}}, ()),
    ],
)
def test_spectra_that_differ_in_what_is_not_known_are_flagged(lab, brain, tag, keys, flags):
    scan = lab.scan("a.nii", brain.fid().repeat(2, 1), dim_5=tag, dim_5_header=keys)
    assert lab.quantify(scan).flags() == [flags] * 2


@pytest.mark.parametrize(
    ("key", "flags"),
    [(key, ("not_modelled",)) for key in ("b", "SaturationOffset")]
    + [(key, ()) for key in ("AcquisitionTime", "TriggerTime", "ScanID")],
)
def test_transients_whose_header_tells_them_apart_are_no_repeats(lab, brain, key, flags):
    header = {"dim_5_header": {key: {"Value": [0, 700]}}}
    assert lab.quantify(lab.scan("a.nii", brain.fid().repeat(2, 1), **header)).flags() == [flags]


def test_an_outlier_among_three_transients_of_water_is_flagged(lab):
    scan = lab.scan("a.nii")
    assert lab.quantify(scan, water=lab.water(size=[1, 1, 0.7])).flags() == [("not_repeats",)]
    assert lab.quantify(scan, water=lab.water(size=[1.04, 1, 0.98])).flags() == [()]


def test_unmarked_spectra_that_look_edited_are_flagged_and_kept(lab, edited):
    late, fids = edited
    scan = lab.scan("a.nii", fids.mean(1), brain=late, dim_5="DIM_USER_0")
    assert lab.quantify(scan).flags() == [("edited",)] * 2
    scan = lab.scan("a.nii", fids[1, :2], brain=late, dim_5="DIM_USER_0")
    assert lab.quantify(scan).flags() == [()] * 2


def test_rows_that_were_not_edited_stay_apart_if_their_trs_differ(lab, edited):
    late, fids = edited
    keys = {"RepetitionTime": [2, 2, 3, 3], "EditCondition": ["ON", "OFF"] * 2}
    scan = lab.scan("a.nii", fids[:, :2].transpose(0, 1), brain=late, dim_5_header=keys)
    assert ["edited_on" in own for own in lab.quantify(scan).flags()] == [True, False] * 2


def test_the_water_of_steam_has_its_own_mixing_time(lab, brain):
    steam = {"brain": brain.on(sequence="steam", tm_ms=10)}
    scan = lab.scan("a.nii", MixingTime=0.01, **steam)
    short, long = (
        tcr(lab.quantify(scan, water=lab.water(MixingTime=tm_s, **steam), scaling=GREY))[0]
        for tm_s in (0.01, 0.31)
    )
    assert long / short == pytest.approx(math.exp(-300 / T1_MS), rel=0.01)


def test_a_small_flip_angle_is_modelled(lab, brain):
    fast = {"RepetitionTime": 0.3, "ExcitationFlipAngle": 35}
    scan = lab.scan("a.nii", steady(0.3, 35) * brain.fid(0.3), **fast)
    result = lab.quantify(scan, water=lab.water(size=WATER, ExcitationFlipAngle=90), scaling=GREY)
    assert tcr(result) == pytest.approx([8.5], rel=0.03)
    assert result.flags() == [()]


@pytest.mark.parametrize(
    ("scan", "water", "flag", "note"),
    [
        ({"RepetitionTime": None}, {}, "timing_assumed", "that of its water is assumed"),
        ({}, {"RepetitionTime": None}, "timing_assumed", "the scan's is assumed"),
        ({"RepetitionTime": None}, {"RepetitionTime": None}, "timing_assumed", "TR of the scan"),
        ({}, {"EchoTime": None}, "timing_assumed", "states no TE"),
        ({"InversionTime": "1400 ms"}, {}, "not_modelled", "no plain number"),
        ({"RepetitionTime": [100, 2]}, {}, "not_modelled", "several values of RepetitionTime"),
        ({"b-value": 1000}, {}, "not_modelled", "b = 1000"),
        ({"SequenceTriggered": True}, {}, "timing_assumed", "triggered"),
        ({"InversionTime": 1.4}, {}, "not_modelled", "inversion 1400 ms before the scan"),
        ({}, {"InversionTime": 700}, "not_modelled", "inversion 700 ms before the water"),
        ({"ExcitationFlipAngle": 170}, {}, "not_modelled", "170 degrees"),
        ({"ExcitationFlipAngle": 0.61}, {}, "not_modelled", "0.61 degrees, is impossible"),
        ({}, {"ExcitationFlipAngle": 80}, "timing_assumed", "no flip angle"),
    ],
)
def test_what_cannot_be_allowed_for_is_flagged_and_told(lab, scan, water, flag, note):
    result = lab.quantify(lab.scan("a.nii", **scan), water=lab.water(**water))
    assert result.flags() == [(flag,)]
    assert note in " ".join(result.notes)


def test_ratios_need_no_tr_unless_they_are_corrected(lab):
    scan = lab.scan("a.nii", RepetitionTime=None)
    assert lab.quantify(scan).flags() == [()]
    assert lab.quantify(scan, correct_ratios=True).flags() == [("timing_assumed",)]


def test_a_timing_that_the_sequence_cannot_have_is_refused(lab, brain):
    slaser = brain.on(sequence="slaser", te_ms=28)
    file = {"Value": "%CustomerSeq%\\svs_slaser_dkd", "Description": "Sequence binary path."}
    header = {"EchoTime": 0.008, "SequenceName": "svs_se", "PulseSequenceFile": file}
    scan = lab.scan("a.nii", brain=slaser, **header)
    with pytest.raises(InputError, match="slaser cannot have a TE of 8 ms"):
        lab.quantify(scan)
    assert lab.quantify(scan, te_ms=28).ratio_tcr("Glx").value == pytest.approx(13 / 8.5, rel=0.06)
    with pytest.raises(InputError, match="TR of 25 ms is over before the echo"):
        lab.quantify(scan, te_ms=28, tr_ms=25)


def test_a_fid_without_its_imaginary_part_is_refused(lab, brain):
    with pytest.raises(InputError, match="imaginary part"):
        lab.quantify(lab.scan("a.nii", brain.fid().real + 0j))
    for hidden in brain.fid().real * (0.8 + 0.6j), brain.fid().real + brain.noise(0.01):
        with pytest.raises(InputError, match="only one of its real and imaginary parts"):
            lab.quantify(lab.scan("a.nii", hidden))


def test_water_may_be_real_unless_it_turns(lab, brain):
    scan, water = lab.scan("a.nii"), brain.water(36_000).abs() + 0j
    found = lab.quantify(scan, water=lab.scan("w.nii", water))
    assert tcr(found) == pytest.approx(tcr(lab.quantify(scan, water=lab.water())), rel=0.01)
    array = lab.quantify(brain.fid(), acquisition=brain.acquisition, water=water, tr_ms=1e5)
    assert tcr(array) == pytest.approx(tcr(found), rel=0.01)
    turning = water * (2 * math.pi * 5 * brain.acquisition.time_s()).cos()
    with pytest.raises(InputError, match="imaginary part of the water scan"):
        lab.quantify(scan, water=lab.scan("w.nii", turning))
    with pytest.raises(InputError, match="water scan holds only one"):
        lab.quantify(scan, water=lab.scan("w.nii", turning * (0.8 + 0.6j)))


@pytest.mark.parametrize(
    ("options", "scaling"),
    [
        ({"tr_ms": 2}, {}),
        ({"tr_ms": -5}, {}),
        ({"te_ms": "30"}, {}),
        ({"frequency_mhz": 123.2e6}, {}),
        ({"sequence": "laser"}, {}),
        ({"block": 1.5}, {}),
        ({"scaling": {"tissue": (1, 0, 0)}}, {}),
        ({}, {"metabolite_t1_ms": 1.4}),
        ({}, {"water_t1_ms": (1.33, 1.08, 3.8)}),
        ({}, {"water_t2_ms": 80}),
        ({}, {"temperature_c": 293}),
        ({}, {"tissue": 0.5}),
        ({}, {"metabolite_t1_ms": 200, "metabolite_t2_ms": 1400}),
        ({}, {"water_t1_ms": (110, 80, 500), "water_t2_ms": (1330, 1080, 3800)}),
    ],
)
def test_a_typed_value_that_cannot_be_is_refused_by_name(options, scaling):
    with pytest.raises(InputError, match=next(iter(options | scaling))):
        mrsbench.quantify("a.nii", **{"scaling": WaterScaling(**scaling)} | options)


def test_each_value_is_told_with_its_source(lab):
    scan = lab.scan("study/sub-01/mrs/sub-01_acq-a_svs.nii", RepetitionTime=None, SequenceName=None)
    (lab.folder / "study/svs.json").write_text(json.dumps({"PulseSequenceType": "PRESS"}))
    (lab.folder / "study/acq-b_svs.json").write_text(json.dumps({"EchoTime": 0.144}))
    result = lab.quantify(scan, water=lab.water(), frequency_mhz=123.2)
    sources = {"Field strength": "given", "Sequence": "sidecar", "TE": "header"}
    sources |= {"TR": "water scan", "Flip angle": "default", "Pure water (mM)": "default"}
    assert {name: result.sources[name] for name in sources} == sources


@pytest.mark.parametrize(
    "sidecar", ['{"RepetitionTime": 3}', '{"MixingTime": [1, 2]}', "{", '{"inversiontime ": 1.4}']
)
def test_a_sidecar_that_leaves_a_doubt_is_flagged(lab, sidecar):
    scan = lab.scan("a.nii")
    scan.with_suffix(".json").write_text(sidecar)
    assert lab.quantify(scan).flags() == [("not_modelled",)]


@pytest.mark.parametrize(
    ("frequency_mhz", "nucleus", "doubt"),
    [([123], ["1H"], None), ("n/a", [], None), (127.7, "1H", "127.7 MHz"), (123, "31P", "nucleus")],
)
def test_a_sidecars_frequency_and_nucleus_are_only_compared(lab, frequency_mhz, nucleus, doubt):
    file = lab.scan("a.nii")
    keys = {"SpectrometerFrequency": frequency_mhz, "ResonantNucleus": nucleus}
    file.with_suffix(".json").write_text(json.dumps(keys))
    scan = read_scan(file)
    assert scan.header.frequency_mhz == pytest.approx(lab.brain.acquisition.frequency_mhz)
    assert [doubt in each for each in scan.doubts] == [True] * bool(doubt)


@pytest.mark.parametrize("name", ["a", "sub-01_svs"])
def test_a_sidecar_may_end_in_capitals(lab, name):
    scan = lab.scan(f"{name}.nii")
    scan.with_suffix(".JSON").write_text('{"FlipAngle": 35}')
    assert read_scan(scan).header.flip_deg == 35


def test_the_qform_places_a_voxel_whose_sform_is_of_a_template(lab):
    image = nibabel.load(lab.scan("a.nii"))
    image.set_qform(lab.place(), "scanner")
    image.set_sform(lab.place(22, (0, 30, 0)), "mni")
    nibabel.save(image, lab.folder / "b.nii")
    assert read_scan(lab.folder / "b.nii").affine == pytest.approx(lab.place())


def test_rodents_have_their_own_water(lab):
    scan, water = lab.scan("a.nii"), lab.water()
    human, rodent = (lab.quantify(scan, water=water, species=own) for own in ("human", "rodent"))
    assert rodent.constants["Water content (GM, WM, CSF)"].startswith("0.8, 0.8")
    assert tcr(rodent) != pytest.approx(tcr(human), rel=0.02)


@settings(max_examples=6, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    st.lists(st.sampled_from([0.8, 1.5, 4.0]), min_size=1, max_size=2, unique=True),
    st.sampled_from([{}, {"ExcitationFlipAngle": 50}, {"InversionTime": 0.6}, {"RxCoil": "rat"}]),
    st.floats(0, 1.5),
    st.floats(-0.15, 0.15),
)
def test_saved_spectra_quantify_as_their_source_did(lab, brain, trs_s, header, eddy_rad, ppm):
    eddy = (1j * eddy_rad * (-brain.acquisition.time_s() / 0.05).exp()).exp()
    fids = torch.stack([1j * eddy * brain.fid(2, 4.65 + ppm, seed) for seed in range(len(trs_s))])
    series = {"dim_5": "DIM_USER_0", "dim_5_header": {"RepetitionTime": trs_s}}
    scan, water = (
        lab.scan("a.nii", fids, **header, **series),
        lab.scan("w.nii", eddy * brain.water()),
    )
    out = f"out{len(list(lab.folder.iterdir()))}"
    source = lab.command(scan, "--water", water, "--save-spectra", "--model", "fit", out=out)
    again = lab.quantify(lab.folder / out / "spectra/processed.nii.gz", water=water, model="fit")
    for row, own in zip(source["results"], again.to_dataframe().itertuples(), strict=True):
        sd = (own.mmol_per_l_high - own.mmol_per_l) / 1.96
        assert own.flags == row["flags"]
        assert own.mmol_per_l == pytest.approx(float(row["mmol_per_l"]), abs=sd / 2)
