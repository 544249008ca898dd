import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrsbench.errors import InputError
from mrsbench.io.scans import read_scan

REFERENCE = "pdata/1/fid_refscan.64"
TIME_S = np.arange(2044) / 2000
LONG = {"PVM_SpecMatrix": "( 1 )\n2048"}


def noise(sd, seed):
    return sd * np.random.default_rng(seed).normal(size=2 * len(TIME_S)).view(complex)


def amplitude(scan):
    return float(scan.fids[0, :, :, 0].mean(0).abs().norm()) / scan.header.gain


@pytest.mark.parametrize("name", ["fid", "ser", "pdata/1/fid_proc.64", "rawdata.job0"])
def test_paravision_360_has_the_points_of_its_matrix(write, known, name):
    repetitions = np.outer([1, 2, 3], known.fid)
    scan = read_scan(write("bruker360", files={name: repetitions}, NR=3))
    assert (scan.fids[0, :, 0].numpy() == repetitions).all()
    header = scan.header
    assert (header.sequence, header.species, header.water_suppressed) == ("special", "rodent", True)
    assert (header.gain, header.averages, scan.notes, scan.water) == (101, 3, (), None)


@pytest.mark.parametrize(("stored", "gain"), [(6, 101), (2, 303)])
def test_a_raw_job_holds_each_coil_of_each_average_or_of_their_sum(write, known, stored, gain):
    fids = np.arange(1, 1 + 2 * stored).reshape(stored, 2, 1) * known.fid
    counts = {"NR": 2, "PVM_NAverages": 3, "PVM_EncNReceivers": 2}
    scan = read_scan(write("bruker360", files={"rawdata.job0": fids}, **counts))
    assert (scan.fids[0].numpy() == fids).all()
    assert scan.header.gain == gain


def test_blocks_may_be_padded_to_a_kilobyte(write, known):
    path = write("bruker", NR=2, GO_block_size="Standard_KBlock_Format")
    path.write_bytes(2 * path.read_bytes().ljust(1024, b"\0"))
    assert (read_scan(path).fids[0, :, 0].numpy() == known.fid).all()


def test_a_fraction_of_a_point_of_filter_delay_is_taken_off(write):
    def line(time_s):
        return 1e6 * np.exp(2j * np.pi * 400 * time_s - ((time_s - 0.3) / 0.1) ** 2)

    delay = {"ACQ_RxFilterInfo": "( 2 )\n(4.375, 0) (0, 0)"}
    scan = read_scan(
        write("bruker360", files={"fid": line(TIME_S - 0.375 / 2000)}, **LONG, **delay)
    )
    np.testing.assert_allclose(scan.fids.flatten(), line(TIME_S), atol=100)


@pytest.mark.parametrize("name", [REFERENCE, "fid.refscan"])
@pytest.mark.parametrize(("sums", "water_sums"), [(1, 1), (16, 4), (16, 1)])
def test_the_reference_scan_is_water_on_the_scans_scale(write, name, sums, water_sums):
    decay = np.exp(-30 * TIME_S)
    files = {
        "fid": 101 * sums * (100 * decay + noise(2 / 16**0.5, 0)),
        name: 8 * water_sums * (1e6 * decay + noise(2 / 4**0.5, 1)),
    }
    counts = {"PVM_NAverages": 16, "PVM_RefScanNA": 4, "PVM_RefScanRG": 8}
    scan = read_scan(write("bruker360", files=files, **LONG, **counts))
    assert amplitude(scan.water) / amplitude(scan) == pytest.approx(1e4, rel=0.02)
    assert (scan.water.header.water_suppressed, scan.water.header.averages) == (False, 4)


@pytest.mark.parametrize("in_method", [False, True])
def test_raw_coils_get_a_reference_of_their_own_scale(write, known, in_method):
    coils = np.array([[1], [2j]]) * known.fid
    words = np.pad(10 * coils, ((0, 0), (4, 0))).view(float).ravel()
    stated = {
        "PVM_EncNReceivers": 2,
        "PVM_RefScanRG": 101,
        "PVM_ArrayPhase": "( 2 )\n0 -90",
        "PVM_EncChanScaling": "( 2 )\n100 50",
        "PVM_RefScan": "( 2, 136 )\n" + "\n".join(map(str, words)) if in_method else None,
    }
    files = {"rawdata.job0": coils, REFERENCE: 1000 * known.fid}
    scan = read_scan(write("bruker360", files=files, **stated))
    assert scan.fids.shape[2] == scan.water.fids.shape[2] == (2 if in_method else 1)
    assert amplitude(scan.water) / amplitude(scan) == pytest.approx(10)


@pytest.mark.parametrize("water_offset_ppm", [0, -2])
def test_a_working_offset_is_taken_off_scan_and_water(write, water_offset_ppm):
    def line(ppm, offset_ppm):
        return 1e6 * np.exp((2j * np.pi * (ppm - 4.65 - offset_ppm) * 400.3 - 30) * TIME_S)

    files = {"fid": line(3, -2), REFERENCE: line(4.65, water_offset_ppm)}
    offset = {"PVM_FrqWorkOffsetPpm": "( 8 )\n-2 @7*(0)"}
    scan = read_scan(write("bruker360", files=files, **LONG, **offset))
    np.testing.assert_allclose(scan.fids.flatten(), line(3, 0), atol=50)
    np.testing.assert_allclose(scan.water.fids.flatten(), line(4.65, 0), atol=50)


def test_a_damaged_reference_is_left_out_aloud(write, known):
    scan = read_scan(write("bruker360", files={"fid": known.fid, REFERENCE: known.fid[:9]}))
    assert scan.water is None
    assert "reference scan is not used" in scan.notes[0]


def test_paravision_5_sums_its_averages_and_a_water_scan_says_so(write):
    stated = {"ACQ_sw_version": "<PV 5.1>", "RG": 32, "NA": 8, "PVM_WsMode": "NO_SUPPRESSION"}
    header = read_scan(write("bruker", **stated)).header
    assert (header.gain, header.water_suppressed) == (256, False)


def test_mrsi_without_a_complex_reconstruction_is_refused_with_the_reason(write, known):
    folder = write("bruker360", ACQ_dim_desc="( 3 )\nSpectroscopic Spatial Spatial")
    with pytest.raises(InputError, match="k-space only"):
        read_scan(folder)
    (pdata := folder / "pdata/1").mkdir(parents=True)
    (pdata / "2dseq").write_bytes(bytes(64))
    (pdata / "visu_pars").write_text("##$VisuCoreFrameType=( 1 )\nMAGNITUDE_IMAGE\n##END=\n")
    with pytest.raises(InputError, match="magnitude image"):
        read_scan(folder)


KEYS = [
    "NR",
    "PVM_NAverages",
    "PVM_SpecMatrix",
    "ACQ_RxFilterInfo",
    "PVM_SpecSWH",
    "BF1",
    "ACQ_jobs",
]
KEYS += ["PVM_EncNReceivers", "PVM_RgValue", "PVM_RefScan", "PVM_RefScanNA", "PVM_RefScanRG", "TE1"]
KEYS += ["PVM_FrqWorkOffsetPpm", "PVM_ArrayPhase", "PVM_EncChanScaling", "PVM_VoxArrSize"]
VALUES = st.sampled_from([None, "", "0", "-1", "2", "0.5", "1e300", "nan", "<Zoe>", "@9999999*(1)"])


@given(
    st.sampled_from(["fid", "rawdata.job0"]),
    st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=3),
)
def test_any_parameters_give_a_scan_or_a_refusal(write, known, tmp_path_factory, name, changes):
    files = {name: known.fid, REFERENCE: 10 * known.fid}
    folder = write(
        "bruker360", tmp_path_factory.mktemp("scan"), files=files, **{"PVM_RefScanRG": 8} | changes
    )
    try:
        scan = read_scan(folder)
        told = repr(scan)
        assert scan.header.gain is None or scan.header.gain > 0
    except InputError as refusal:
        told = str(refusal)
    assert "Zoe" not in told
