"""Small scans of every format, all of one known FID and all naming one patient.

Each is written as its format stores it, without any of the package's own writers.
"""

import ctypes
import json
import struct
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import nibabel
import numpy as np
import pytest

PATIENT = "Zoë Müller"
MHZ, BANDWIDTH_HZ, POINTS = 123.25, 2000, 64
TIME_S = np.arange(POINTS) / BANDWIDTH_HZ
# Whole numbers, so that the integer formats hold them exactly.
FID = np.round(9000 * np.exp((2j * np.pi * (2.01 - 4.65) * MHZ - 60) * TIME_S))


def pairs(samples, dtype):
    return np.ascontiguousarray(samples, complex).view(float).astype(dtype).tobytes()


def lines(template, fields):
    return "".join(
        template.format(key, value) for key, value in fields.items() if value is not None
    )


def nifti(folder, data=None, name="scan.nii", kind=nibabel.Nifti2Image, edit=None, **changes):
    data = FID.reshape(1, 1, 1, -1).astype(np.complex64) if data is None else data
    image = kind(data.conj(), np.diag([2.0, 3, 4, 1]))
    image.header["pixdim"][4] = 1 / BANDWIDTH_HZ
    fields = {
        "SpectrometerFrequency": [MHZ],
        "ResonantNucleus": ["1H"],
        "EchoTime": 0.03,
        "SequenceName": "svs_se",
        "ProtocolName": PATIENT,
        "PatientName": PATIENT,
    } | changes
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension(44, json.dumps(fields).encode()))
    if edit:
        edit(image.header)
    nibabel.save(image, folder / name)
    return folder / name


def rda(folder, data=FID, **changes):
    fields = {
        "PatientName": PATIENT,
        "SequenceName": "*svs_se",
        "TE": 30.0,
        "DwellTime": 500,
        "MRFrequency": MHZ,
        "Nucleus": "1H",
        "VectorSize": POINTS,
        **{f"CSIMatrixSize[{axis}]": 1 for axis in range(3)},
        **{f"PositionVector[{axis}]": 1.5 for axis in range(3)},
        **{f"RowVector[{axis}]": float(axis == 0) for axis in range(3)},
        **{f"ColumnVector[{axis}]": float(axis == 1) for axis in range(3)},
        **dict.fromkeys(["SliceThickness", "PixelSpacingRow", "PixelSpacingCol"], 20.0),
    } | changes
    head = ">>> Begin of header <<<\r\n" + lines("{}: {}\r\n", fields) + ">>> End of header <<<\r\n"
    (folder / "scan.rda").write_bytes(head.encode("latin-1") + pairs(data.conj(), "<f8"))
    return folder / "scan.rda"


def spar(path, **changes):
    fields = {
        "scan_id": "PRESS",
        "patient_name": PATIENT,
        "samples": POINTS,
        "rows": 1,
        "synthesizer_frequency": int(MHZ * 1e6),
        "sample_frequency": BANDWIDTH_HZ,
        "nucleus": "1H",
        "echo_time": 30.0,
        "volume_selection_enable": '"yes"',
        **{f"{axis}_size": 20.5 for axis in ("ap", "lr", "cc")},
    } | changes
    path.write_bytes(("! GYROSCAN\r\n" + lines("{} : {}\r\n\r\n", fields)).encode("latin-1"))


def sdat(folder, data=FID, suffixes=(".SDAT", ".SPAR"), **changes):
    spar(folder / f"scan{suffixes[1]}", **changes)
    # A VAX float is the IEEE float of four times the value, with its halves swapped.
    words = np.frombuffer(pairs(4 * data + 0.0, "<f4"), "<u2").reshape(-1, 2)[:, ::-1]
    (folder / f"scan{suffixes[0]}").write_bytes(words.tobytes())
    return folder / f"scan{suffixes[0]}"


def data_list(folder, **changes):
    spar(folder / "scan.spar", **changes)
    rows = [(mix, coil, average) for mix in (0, 1) for average in (0, 1) for coil in (0, 1, 2)]
    index = "  STD {} 0 0 0 0 {} 0 0 0 0 0 {} 1 0 0 0 0 0 512 0\n"
    listing = f"# {PATIENT}\n" + "".join(index.format(*row) for row in rows)
    (folder / "scan.list").write_bytes(listing.encode("latin-1"))
    (folder / "scan.data").write_bytes(pairs([FID * (1 + 9 * row[0]) for row in rows], "<f4"))
    return folder / "scan.data"


def raw(folder, data=FID, **changes):
    fields = {"HZPPPM": MHZ, "DELTAT": 1 / BANDWIDTH_HZ, "ECHOT": 30.0, "SEQ": "'PRESS'"}
    head = lines(" {} = {}\n", fields | {"NUNFIL": POINTS} | changes)
    body = "".join(f"{sample.real:15.6E}{sample.imag:15.6E}\n" for sample in data.conj())
    text = f" $SEQPAR\n{head} $END\n $NMID ID='{PATIENT}', FMTDAT='(2E15.6)'\n $END\n{body}"
    (folder / "scan.RAW").write_text(text, "utf-8")
    return folder / "scan.RAW"


def jmrui(folder, data=FID, name="scan.txt", **changes):
    signals = np.atleast_2d(data)
    fields = {
        "PointsInDataset": signals.shape[1],
        "DatasetsInFile": len(signals),
        "SamplingInterval": "5.0E-1",
        "TransmitterFrequency": f"{MHZ / 100}E8",
        "MagneticField": "3.0E0",
        "NameOfPatient": PATIENT,
    } | changes
    text = "jMRUI Data Textfile\n\n" + lines("{}: {}\n", fields)
    text += "\nSignal and FFT\nsig(real)\tsig(imag)\tfft(real)\tfft(imag)\n"
    for number, signal in enumerate(signals, 1):
        text += f"Signal {number} out of {len(signals)} in file\n"
        text += "".join(f"{each.real:.6E}\t{each.imag:.6E}\t1.0E0\t2.0E0\n" for each in signal)
    (folder / name).write_text(text, "utf-8")
    return folder / name


def dicom(folder, data=FID, name="scan.dcm", edit=None, **changes):
    """The standard's enhanced class, with what Siemens XA and Philips each put in it."""
    from pydicom.dataset import Dataset, FileMetaDataset

    def group(**fields):
        dataset = Dataset()
        dataset.update(fields)
        return [dataset]

    def groups():
        counts = ("PhaseRows", "PhaseColumns", "OutOfPlanePhaseSteps")
        return group(
            MRSpectroscopyFOVGeometrySequence=group(
                **{f"SpectroscopyAcquisition{count}": 1 for count in counts}
            ),
            PixelMeasuresSequence=group(PixelSpacing=[20, 20], SliceThickness=20),
            PlaneOrientationSequence=group(ImageOrientationPatient=[1, 0, 0, 0, 1, 0]),
            PlanePositionSequence=group(ImagePositionPatient=[1, 2, 3]),
            MREchoSequence=group(EffectiveEchoTime=30.0),
            MRTimingAndRelatedParametersSequence=group(RepetitionTime=2000, FlipAngle=90),
            MRTransmitCoilSequence=group(TransmitCoilName="Body"),
            MRReceiveCoilSequence=group(ReceiveCoilName="Head"),
        )

    slabs = [
        group(SlabOrientation=list(axis), SlabThickness=20.0, MidSlabPosition=[1.0, 2.0, 3.0])[0]
        for axis in np.eye(3)
    ]
    fields = {
        "SpecificCharacterSet": "ISO_IR 100",
        "SOPClassUID": "1.2.840.10008.5.1.4.1.1.4.2",
        "SOPInstanceUID": "1.2.3.4",
        "SeriesInstanceUID": "1.2.3",
        "SeriesNumber": 1,
        "InstanceNumber": 1,
        "Manufacturer": "Siemens Healthineers",
        **dict.fromkeys(["PatientName", "PatientID", "ProtocolName", "InstitutionName"], PATIENT),
        **dict.fromkeys(["ManufacturerModelName", "SoftwareVersions", "DeviceSerialNumber"], "1"),
        "PatientPosition": "HFS",
        "PatientBirthDate": "19700101",
        "PatientSex": "F",
        "PatientWeight": 60,
        "PulseSequenceName": "svs_se",
        "TransmitterFrequency": MHZ,
        "ResonantNucleus": "1H",
        "SpectralWidth": float(BANDWIDTH_HZ),
        "Rows": 1,
        "Columns": 1,
        "NumberOfFrames": data.size // POINTS,
        "SpectroscopyAcquisitionDataColumns": POINTS,
        "AcquisitionContrast": "SPECTROSCOPY",
        "WaterReferencedPhaseCorrection": "NO",
        "VolumeLocalizationSequence": slabs,
        "SharedFunctionalGroupsSequence": groups(),
        "PerFrameFunctionalGroupsSequence": groups(),
        "SpectroscopyData": pairs(data, "<f4"),
    } | changes
    (dataset,) = group(**{key: value for key, value in fields.items() if value is not None})
    if edit:
        edit(dataset)
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = "1.2.840.10008.1.2.1"
    dataset.save_as(folder / name, enforce_file_format=True)
    return folder / name


def csa(tags):
    """Siemens's private header, in its second version."""
    content = b"SV10\4\3\2\1" + struct.pack("<2I", len(tags), 77)
    for name, values in tags.items():
        values = values if isinstance(values, list) else [values]
        kind = {str: b"UT", int: b"IS", float: b"DS"}[type(values[0])]
        content += struct.pack("<64si4s3i", name.encode(), len(values), kind, 0, len(values), 77)
        for text in (f"{value}\0".encode() for value in values):
            size = len(text)
            content += struct.pack("<4i", size, size, 77, size) + text + bytes(-size % 4)
    return content


def siemens_dicom(folder, data=FID, protocol=None, is_va=False, tags=None, **changes):
    """The private class of software VA to VE."""
    image = {
        "SequenceName": "*svs_se",
        "ImagingFrequency": MHZ,
        "ImagedNucleus": "1H",
        "RealDwellTime": 500000,
        "EchoTime": 30.0,
        "DataPointColumns": POINTS,
        "ImageOrientationPatient": [1.0, 0.0, 0.0, 0.0, 1.0, 0.0],
        **{key: [1.0, 2.0, 3.0] for key in ["VoiPosition", "ImagePositionPatient"]},
        **dict.fromkeys(["VoiPhaseFoV", "VoiReadoutFoV", "VoiThickness", "SliceThickness"], 20.0),
        **dict.fromkeys(["RepetitionTime", "InversionTime", "FlipAngle"], 90.0),
        **dict.fromkeys(["TransmittingCoil", "ReceivingCoil"], "Head"),
        **dict.fromkeys(["Rows", "Columns"] + ([] if is_va else ["NumberOfFrames"]), 1),
    } | (tags or {})
    settings = {"tSequenceFileName": '""%SiemensSeq%\\svs_se""', "alTE[0]": 30000}
    text = lines("{} = {}\n", settings | (protocol or {}))
    text = f"### ASCCONV BEGIN ###\n{text}### ASCCONV END ###"

    def edit(dataset):
        block = dataset.private_block(0x29, "SIEMENS CSA HEADER", create=True)
        block.add_new(0x10, "OB", csa(image))
        block.add_new(0x20, "OB", csa({"MrProtocol" if is_va else "MrPhoenixProtocol": text}))
        block = dataset.private_block(0x7FE1, "SIEMENS CSA NON-IMAGE", create=True)
        block.add_new(0x10, "OB", pairs(data.conj(), "<f4"))

    private = {"SOPClassUID": "1.3.12.2.1107.5.9.1", "SpectroscopyData": None}
    return dicom(folder, edit=edit, **private | changes)


def twix(folder, early=0, te_us=(30000,), last_average=1, **changes):
    """Software B17: text headers, and then 128 bytes before each coil's FID."""
    fields = {
        "tSequenceString": "svs_se",
        "SoftwareVersions": "syngo MR B17",
        "Manufacturer": "SIEMENS",
        "Frequency": MHZ * 1e6,
        "ResonantNucleus": "1H",
        **{f"lFinalMatrixSize{axis}": 1 for axis in ("Read", "Phase", "Slice")},
        **dict.fromkeys(["TR", "FlipAngle", "flUsedPatientWeight", "PatientSex"], 1),
        **dict.fromkeys(["PatientName", "PatientBirthDay", "tProtocolName"], PATIENT),
        **dict.fromkeys(["InstitutionName", "InstitutionAddress", "PatientPosition"], "x"),
        **dict.fromkeys(["ManufacturersModelName", "DeviceSerialNumber", "tICEProgramName"], "x"),
        **dict.fromkeys(["tSequenceFileName", "SequenceFileName"], "x"),
    } | changes
    times = {"sRXSPEC.alDwellTime[0]": 500000} | {f"alTE[{n}]": te for n, te in enumerate(te_us)}
    text = lines('<ParamString."{}"> {{ "{}" }}\n', fields)
    text += "### ASCCONV BEGIN ###\n" + lines("{} = {}\n", times) + "### ASCCONV END ###\n"
    names = [b"Config", b"Dicom", b"Meas", b"MeasYaps", b"Phoenix"]
    head = b"".join(
        name + struct.pack("<xI", len(text)) + text.encode("latin-1") for name in names
    ).ljust(2**14 - 8, b"\0")
    content = struct.pack("<2I", len(head) + 8, len(names)) + head
    samples = pairs(np.concatenate([np.ones(early), FID]), "<f4")
    for average in (0, last_average):
        line = bytearray(128)
        struct.pack_into("<I", line, 0, 3 * (128 + len(samples)))
        struct.pack_into("<2H14xH", line, 28, POINTS + early, 3, average)
        struct.pack_into("<H", line, 88, early)
        content += 3 * (line + samples)
    end = struct.pack("<I16xI", 128, 1).ljust(128, b"\0")
    (folder / "scan.dat").write_bytes(content + end)
    return folder / "scan.dat"


def pfile(folder, revision=24, start=157276, order="<", **changes):
    """PROBE-P: for each coil, a baseline, two water frames and two others."""
    from spec2nii.GE.ge_hdr_fields import get_pfile_hdr_fields

    layout = {"_pack_": 1, "_fields_": get_pfile_hdr_fields(revision)}
    kind = ctypes.LittleEndianStructure if order == "<" else ctypes.BigEndianStructure
    header = type("Header", (kind,), layout)()
    samples = pairs(np.outer([0, 10, 10, 1, 1] * 3, FID.conj()), f"{order}i4")
    fields = {
        "rhr_rh_rdbm_rev": revision,
        "rhr_rdb_hdr_off_data": start,
        "rhr_rh_raw_pass_size": len(samples),
        "rhr_rh_point_size": 4,
        "rhr_rh_frame_size": POINTS,
        "rhr_rh_dab[0]_stop_rcv": 2,
        "rhr_spectral_width": BANDWIDTH_HZ,
        "rhr_rh_ps_mps_freq": int(MHZ * 1e7),
        "rhe_magstrength": 28950,
        "rhe_patname": PATIENT.encode("latin-1"),
        "rhi_psdname": b"PROBE-P",
        "rhi_te": 30000,
        "rhi_nex": 8,
        "rhi_user4": 16,
        **dict.fromkeys(["rhi_user8", "rhi_user9", "rhi_user10"], 20),
        **dict.fromkeys(["rhi_numecho", "rhi_trhc_R", "rhi_brhc_R", "rhi_brhc_A"], 1),
    } | changes
    for key, value in fields.items():
        setattr(header, key, value)
    (folder / "P00512.7").write_bytes(bytes(header).ljust(start, b"\0") + samples)
    return folder / "P00512.7"


def bruker(folder, **changes):
    """ParaVision 6, with the 4 samples by which its digital filter delays the FID."""
    fields = {
        "ACQ_sw_version": "( 65 )\n<PV 6.0.1>",
        "ACQ_dim": 1,
        "ACQ_dim_desc": "( 1 )\nSpectroscopic",
        "ACQ_size": f"( 1 )\n{2 * (POINTS + 4)}",
        "ACQ_operator": f"( 64 )\n<{PATIENT}>",
        "PULPROG": "( 32 )\n<STEAM.ppg>",
        "NUCLEUS": "( 8 )\n<1H>",
        "GO_raw_data_format": "GO_32BIT_SGN_INT",
        "GO_block_size": "continuous",
        "BYTORDA": "little",
        "BF1": MHZ,
        "SW_h": BANDWIDTH_HZ,
        "NR": 1,
        "Method": "<Bruker:PRESS>",
        "PVM_DigNp": POINTS + 4,
        "PVM_DigShift": 4,
        "PVM_EchoTime": 30,
        "PVM_RepetitionTime": 2000,
        "PVM_SpecSWH": f"( 1 )\n{BANDWIDTH_HZ}",
        "PVM_FrqWorkOffsetPpm": "( 2 )\n0 0",
        "PVM_VoxArrGradOrient": "( 1, 3, 3 )\n1 0 0 0 1 0 0 0 1",
        "PVM_VoxArrPosition": "( 1, 3 )\n1 2 3",
        "PVM_VoxArrSize": "( 1, 3 )\n2 2 2",
    } | changes
    (folder := folder / "5").mkdir()
    text = "##TITLE=Parameter List\n##JCAMPDX=4.24\n" + lines("##${}={}\n", fields) + "##END=\n"
    for name in ("acqp", "method"):
        (folder / name).write_text(text, "utf-8")
    (folder / "fid").write_bytes(pairs(np.concatenate([np.zeros(4), FID]), "<i4"))
    return folder / "fid"


def bruker360(folder, files=None, **changes):
    """SPECIAL in ParaVision 360. `files` has the samples of each data file, less the delay."""
    fields = {
        "ACQ_sw_version": "( 65 )\n<PV-360.1.1>",
        "ACQ_size": "( 1 )\n1024",
        "ACQ_RxFilterInfo": "( 2 )\n(4, 0, 0, 0, 0) (0, 0, 0, 0, 0)\n$$ @vis= ACQ_RxFilterInfo",
        "PULPROG": "( 32 )\n<specialjm.ppg>",
        "BF1": 400.3,
        "Method": "<User:specialjm_v2>",
        "PVM_SpecMatrix": f"( 1 )\n{POINTS + 4}",
        "PVM_FrqWorkOffsetPpm": "( 8 )\n@8*(0)",
        "PVM_RgValue": 101,
        "PVM_WsMode": "VAPOR",
        **dict.fromkeys(["PVM_DigNp", "PVM_DigShift", "GO_raw_data_format", "GO_block_size"]),
    }
    folder = bruker(folder, **fields | changes).parent
    (folder / "fid").unlink()
    for name, samples in (files or {"fid": FID}).items():
        delayed = np.concatenate([np.zeros((*samples.shape[:-1], 4)), samples], axis=-1)
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(pairs(delayed, "<f8" if name.endswith(".64") else "<i4"))
    return folder


def varian(folder, blocks=((0, 0),) * 6, **changes):
    """`blocks` has each one's scale and count of transients."""
    fields = {
        "comment": f'1 "{PATIENT}\nand a second line"',
        "tn": '1 "H1"',
        "sfrq": f"1 {MHZ}",
        "sw": f"1 {BANDWIDTH_HZ}",
        "seqfil": '1 "press"',
        "rcvrs": '1 "yyny"',
        "te": "1 0.03",
        "pw": "1 4000",
    } | changes
    (folder := folder / "scan.fid").mkdir()
    procpar = lines("{} 1 1 1e+09 0 0 2 1 0 1 64\n{} \n0 \n", fields)
    (folder / "procpar").write_bytes(procpar.encode("latin-1"))
    head = struct.pack(">6l2hl", 6, 1, 2 * POINTS, 4, 8 * POINTS, 8 * POINTS + 28, 0, 9, 1)
    (folder / "fid").write_bytes(
        head
        + b"".join(
            struct.pack(">h6xl16x", scale, count)
            + pairs(FID.conj() * max(count, 1) / 2**scale, ">f4")
            for scale, count in blocks
        )
    )
    return folder / "fid"


WRITERS = [nifti, rda, sdat, data_list, raw, jmrui, dicom, twix, pfile, bruker, varian]


@pytest.fixture(scope="session")
def known():
    return SimpleNamespace(fid=FID, mhz=MHZ, bandwidth_hz=BANDWIDTH_HZ, patient=PATIENT)


@pytest.fixture
def write(tmp_path):
    """`write("rda", TE=None)` is the data file of such a scan, with that change to its header."""
    by_name = {writer.__name__: writer for writer in [*WRITERS, siemens_dicom, bruker360]}
    return lambda format, folder=tmp_path, **changes: by_name[format](folder, **changes)


@pytest.fixture(params=[writer.__name__ for writer in WRITERS])
def any_format(request):
    return request.param


@pytest.fixture
def memory_cap():
    """Within `with memory_cap():`, the process can take only 200 MB more."""
    if sys.platform != "linux":
        pytest.skip("the memory cap needs Linux")
    import resource

    @contextmanager
    def cap():
        limits = resource.getrlimit(resource.RLIMIT_AS)
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 200 * 2**20, limits[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_AS, limits)

    return cap
