import nibabel
import numpy as np
import pytest

from mrsbench.errors import InputError
from mrsbench.io.images import read_image, write_image

AFFINE = np.array([[0, 5, 0, -9], [-4, 0, 0, 8], [0, 0, 7, 1], [0, 0, 0, 1.0]])


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_a_map_keeps_its_values_and_affine(tmp_path, name):
    volume = np.arange(24.0).reshape(2, 3, 4)
    volume[1, 2, 0] = np.nan
    write_image(tmp_path / name, volume, AFFINE)
    theirs = nibabel.load(tmp_path / name)
    for values, affine in [read_image(tmp_path / name), (theirs.get_fdata(), theirs.get_qform())]:
        np.testing.assert_array_equal(values, volume)
        np.testing.assert_allclose(affine, AFFINE, atol=1e-6)


@pytest.mark.parametrize("shape", [(2, 3), (2, 3, 1), (2, 3, 1, 1)])
def test_a_slice_of_scaled_integers_becomes_a_volume(tmp_path, shape):
    values = np.linspace(-3, 40, 6).reshape(shape)
    nibabel.save(nibabel.Nifti1Image(values, AFFINE, dtype=np.int16), tmp_path / "a.nii")
    np.testing.assert_allclose(
        read_image(tmp_path / "a.nii")[0], values.reshape(2, 3, 1), atol=1e-3
    )


@pytest.mark.parametrize(
    ("field", "value", "reason"),
    [
        ("dim", [3, 30000, 30000, 30000, 1, 1, 1, 1], "claims"),
        ("dim", [3, 600, 600, 600, 1, 1, 1, 1], "cut off"),
        ("dim", [4, 2, 2, 1, 2, 1, 1, 1], "single 3D volume"),
        ("datatype", 32, "holds spectra"),
        ("datatype", 999, "damaged"),
        ("srow_x", [np.nan] * 4, "impossible affine"),
        ("vox_offset", 1e12, "damaged"),
        ("magic", b"no", "not a NIfTI file"),
    ],
)
def test_a_bad_image_is_refused(tmp_path, memory_cap, field, value, reason):
    path = tmp_path / "a.nii"
    write_image(path, np.ones((2, 2, 2)), AFFINE)
    header = nibabel.Nifti1Header(path.read_bytes()[:348])
    header[field] = value
    path.write_bytes(header.binaryblock + path.read_bytes()[348:])
    with memory_cap(), pytest.raises(InputError, match=reason):
        read_image(path)


def test_a_map_needs_a_nifti_name_and_a_folder(tmp_path):
    with pytest.raises(InputError, match="must end in"):
        write_image(tmp_path / "a.png", np.ones((1, 1, 1)), None)
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot write"):
        write_image(tmp_path / "file/a.nii", np.ones((1, 1, 1)), None)
