import numpy as np

from mrsbench.io.images import write_image
from mrsbench.io.scans import companion_water, find_scans


def test_a_folder_gives_each_scan_once_and_nothing_else(write, tmp_path):
    scans = [write(format) for format in ("nifti", "rda", "sdat", "raw", "jmrui", "twix", "dicom")]
    scans += [write(format).parent for format in ("bruker", "varian")]
    for name in ("notes.txt", "scan.H2O", "._scan.rda", "table.dat"):
        (tmp_path / name).write_text("something else")
    write_image(tmp_path / "mask.nii.gz", np.ones((2, 2, 2)), None)
    write("dicom", name="image.dcm", SOPClassUID="1.2.840.10008.5.1.4.1.1.4")
    assert find_scans([tmp_path]) == sorted(scans)


def test_a_damaged_file_is_listed_and_hides_no_other(write, tmp_path):
    good = write("rda")
    (tmp_path / "a.dcm").write_text("damaged")
    (tmp_path / "b.nii.gz").touch()
    assert find_scans([tmp_path]) == [tmp_path / "a.dcm", tmp_path / "b.nii.gz", good]


def test_named_paths_keep_their_order_and_a_pair_counts_once(write, tmp_path):
    sdat, rda, absent = write("sdat"), write("rda"), tmp_path / "absent"
    assert find_scans([rda, absent, sdat, sdat.with_suffix(".SPAR")]) == [rda, absent, sdat]


def test_each_dicom_series_folder_is_one_scan(write, tmp_path):
    folders = [tmp_path / "4", tmp_path / "5"]
    for folder in folders:
        folder.mkdir()
        for name in ("1.IMA", "2.IMA"):
            write("dicom", folder, name=name, SeriesNumber=folder.name)
    assert find_scans([tmp_path]) == find_scans(folders) == folders


def test_water_is_found_beside_a_raw_file_only(write, tmp_path):
    raw = write("raw")
    assert companion_water(raw) is None
    (tmp_path / "scan.h2o").touch()
    assert companion_water(raw).samefile(tmp_path / "scan.h2o")
    assert companion_water(write("rda")) is None


def test_a_subject_with_one_dicom_series_hides_no_other_and_copies_stay_out(write, tmp_path):
    folders = [tmp_path / name for name in ("s1", "s2", "converted")]
    for folder in folders:
        folder.mkdir()
    write("dicom", folders[0])
    other = write("rda", folders[1])
    write("nifti", folders[2])
    assert find_scans([tmp_path]) == [folders[0], other]
