"""What is particular to one vendor's format."""

from dataclasses import replace

import numpy as np
import pytest

from mrsbench.errors import InputError
from mrsbench.io.headers import sequence_named
from mrsbench.io.scans import conversion, read_scan


@pytest.mark.parametrize("given", [0, 1])
@pytest.mark.parametrize(
    "suffixes", [(".SDAT", ".SPAR"), (".sdat", ".spar"), (".SDAT", ".spar"), (".sDat", ".SpAr")]
)
def test_either_file_of_a_philips_pair_is_read_in_any_case(write, known, suffixes, given):
    path = write("sdat", suffixes=suffixes).with_suffix(suffixes[given])
    assert (read_scan(path).fids.numpy() == known.fid).all()


@pytest.mark.parametrize(("lost", "given"), [("SPAR", "SDAT"), ("SDAT", "SPAR")])
def test_half_a_philips_pair_asks_for_the_other(write, lost, given):
    path = write("sdat")
    path.with_suffix(f".{lost}").unlink()
    with pytest.raises(InputError, match=f"needs its {lost} file"):
        read_scan(path.with_suffix(f".{given}"))


def test_philips_rows_are_averages_or_with_phase_encoding_voxels(write, known):
    rows = np.outer(range(1, 7), known.fid)
    assert read_scan(write("sdat", data=rows, rows=6)).fids.shape == (1, 6, 1, 64)
    grid = {"phase_encoding_enable": '"yes"', "dim2_pnts": 3, "dim3_pnts": 2}
    scan = read_scan(write("sdat", data=rows, rows=6, **grid))
    assert (scan.shape, scan.affine) == ((3, 2, 1), None)
    assert (scan.fids[:, 0, 0, 0].real / 9000).tolist() == [1, 4, 2, 5, 3, 6]


def test_an_rda_grid_has_x_fastest_in_the_file(write, known):
    sizes = {"CSIMatrixSize[0]": 3, "CSIMatrixSize[1]": 2}
    scan = read_scan(write("rda", data=np.outer(range(1, 7), known.fid), **sizes))
    assert scan.shape == (3, 2, 1)
    assert (scan.fids[:, 0, 0, 0].real / 9000).tolist() == [1, 4, 2, 5, 3, 6]


@pytest.mark.parametrize("format", ["pfile", "data_list"])
def test_water_in_the_same_file_is_set_apart(write, known, format):
    water = read_scan(write(format)).water
    assert water.fids.shape == (1, 2, 3, 64)
    assert (water.fids.numpy() == 10 * known.fid).all()


@pytest.mark.parametrize(
    ("others", "best"),
    [
        (["_ref_ecc", "_ref_no_ovs"], "_ref_no_ovs"),
        (["_ecc", "_quant"], "_quant"),
        (["_rf_off", "_rf_grads_ovs_off"], "_rf_grads_ovs_off"),
        (["_empty_data", "_ws_ovs_off"], "_ws_ovs_off"),
        (["_ref_ecc"], "_ref_ecc"),
    ],
)
def test_the_water_meant_for_scaling_is_preferred(write, monkeypatch, others, best):
    path = write("raw")
    scan = read_scan(path)
    monkeypatch.setattr(conversion, "scan_of", lambda _, name, __: replace(scan, format=name))
    names = [f"scan{suffix}" for suffix in [*others, ""]]
    found = conversion.scan_with_water(path, names, names, "")
    assert (found.format, found.water.format) == ("scan", f"scan{best}")


def test_a_dicom_series_is_one_scan_of_averages(write, known, tmp_path):
    for number, name in enumerate(["b", "a", "c"], 1):
        write("dicom", data=number * known.fid, name=name, InstanceNumber=number)
    assert (read_scan(tmp_path).fids[0, :, 0, 0].real / 9000).tolist() == [1, 2, 3]


def test_philips_dicom_frames_are_averages_or_water(write, known):
    frames = np.outer([1, 10], known.fid)
    philips = {"data": frames, "Manufacturer": "Philips Medical Systems"}
    scan = read_scan(write("dicom", **philips))
    assert (scan.format, scan.header.te_ms) == ("Philips DICOM", 30)
    assert (scan.fids[0, :, 0].numpy() == frames).all()
    scan = read_scan(write("dicom", **philips, WaterReferencedPhaseCorrection="YES"))
    assert (np.stack([scan.fids.flatten(), scan.water.fids.flatten()]) == frames).all()


def test_twix_starts_at_the_top_of_the_echo(write, known):
    scan = read_scan(write("twix", early=8))
    assert (scan.fids.numpy() == known.fid).all()
    assert "8 samples before" in scan.notes[0]


def test_the_parts_of_a_slaser_te_are_added_in_twix(write):
    header = read_scan(write("twix", tSequenceString="slaser", te_us=(8000, 11000, 9000))).header
    assert (header.sequence, header.te_ms) == ("slaser", 28)


@pytest.mark.parametrize("format", ["bruker", "varian"])
def test_a_vendor_folder_reads_as_its_fid_file_does(write, format):
    path = write(format)
    assert read_scan(path.parent).fids.equal(read_scan(path).fids)


@pytest.mark.parametrize(
    ("format", "changes", "reason"),
    [
        ("twix", {"lFinalMatrixSizeRead": 16}, "k-space"),
        ("varian", {"nv": "1 16"}, "k-space"),
        ("varian", {"te": "2 0.03 0.06"}, "several echo times"),
        ("sdat", {"scan_id": "HYPER"}, "edited"),
        ("bruker", {"ACQ_dim_desc": "( 2 )\nSpatial Spatial"}, "not a spectroscopy scan"),
        ("dicom", {"SOPClassUID": "1.2.840.10008.5.1.4.1.1.4"}, "image or report"),
        ("dicom", {"Manufacturer": "Other"}, "give it as NIfTI-MRS"),
        ("pfile", {"rhi_psdname": b"Zoe"}, r"unsupported kind"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_reason(write, format, changes, reason):
    with pytest.raises(InputError, match=reason) as refusal:
        read_scan(write(format, **changes))
    assert "zoe" not in str(refusal.value).lower()


def test_an_editing_sequence_is_read_with_a_note(write):
    assert "editing" in read_scan(write("rda", SequenceName="eja_svs_mpress")).notes[0]


@pytest.mark.parametrize(
    ("name", "sequence"),
    [
        ("*svs_se", "press"),
        ("csi_st", "steam"),
        ("PROBE-S", "steam"),
        ("probe-sl", "slaser"),
        ("press_to_sLASER", "slaser"),
        ("Speci", "special"),
        ("<Bruker:SINGLEPULSE>", "fid"),
        ("water suppressed", None),
        ("depression study", None),
        ("FID-A", None),
    ],
)
def test_sequences_are_known_by_their_vendors_names(name, sequence):
    assert sequence_named(name) == sequence
