import numpy as np
import pytest

from mrsbench.errors import InputError
from mrsbench.io.field_maps import MapFiles, read_pair_table
from mrsbench.io.images import write_image


@pytest.fixture
def table(tmp_path):
    for name in "abcd":
        (tmp_path / f"{name}.nii").touch()

    def read(text, encoding="utf-8"):
        (tmp_path / "pairs.csv").write_text(text, encoding)
        return read_pair_table(tmp_path / "pairs.csv")

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("subject,spectrum,phase1,phase2,te1_ms,te2_ms\ns1,a.nii,b.nii,c.nii,4.8,7.2\n", "utf-8"),
        (
            "Our study\r\n\r\nAge;Subject;Spectrum;Phase1;Phase2;TE1 ms;TE2 ms\r\n;;\r\n"
            '40; S1 ;"a.nii";b.nii;c.nii;4,8;7,2\r\n',
            "utf-16",
        ),
    ],
)
def test_a_table_reads_as_a_spreadsheet_saves_it(table, tmp_path, text, encoding):
    (entry,) = table(text, encoding)
    assert (entry.subject, entry.spectrum) == ("s1", tmp_path / "a.nii")
    assert entry.field_map.images == (tmp_path / "b.nii", tmp_path / "c.nii")
    assert entry.field_map.gap_ms == pytest.approx(2.4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,map\n1,a.nii", "needs a header"),
        ("subject,field_map\n", "no rows"),
        ("subject,field_map,field_map\n1,a.nii,b.nii", "twice"),
        ("subject,field_map\n,a.nii", "line 2: the subject is missing"),
        ("subject,field_map\n1,a.nii,b.nii", "more cells"),
        ("subject,field_map\n1,e.nii", "e.nii does not exist"),
        ("subject,field_map\n1,a.nii\n2,./a.nii", "line 3: a.nii is also listed for 1"),
        ("subject,field_map,spectrum\n1,a.nii,b.nii\n2,c.nii,", "every row, or in none"),
        ("subject,phase1\n1,a.nii", "both phase1 and phase2"),
        ("subject,phase1,phase2\n1,a.nii,b.nii", "need te1_ms"),
        ("subject,phase1,phase2,te1_ms,te2_ms\n1,a.nii,b.nii,0.0048,0.0072", "milliseconds"),
    ],
)
def test_a_faulty_table_is_refused(table, text, message):
    with pytest.raises(InputError, match=message):
        table(text)


def test_a_blank_background_is_no_tissue_but_a_stray_zero_is(tmp_path):
    volume = np.ones((8, 8, 8))
    volume[:3], volume[6, 4, 4] = 0, 0
    write_image(tmp_path / "map.nii", volume, np.eye(4))
    hz = MapFiles((tmp_path / "map.nii",)).read().hz
    assert hz[:3].isnan().all()
    assert hz[3:].isfinite().all()


def test_phases_in_scanner_units_and_masks_of_another_grid_are_refused(tmp_path):
    image, mask = tmp_path / "phase.nii", tmp_path / "mask.nii"
    write_image(image, np.full((4, 4, 4), 4095), np.eye(4))
    write_image(mask, np.ones((4, 4, 4)), np.diag([2, 2, 2, 1]))
    with pytest.raises(InputError, match="radians"):
        MapFiles((image, image), gap_ms=2.4).read()
    with pytest.raises(InputError, match="not on the grid"):
        MapFiles((image,), mask).read()
