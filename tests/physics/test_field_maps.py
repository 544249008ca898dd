import math

import pytest
import torch

from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.field_maps import SIDE, FieldMap, cubes, dephasing, sphere_field_hz, spread_hz

GRID = Acquisition(123.2, 1300, 1024)
GRADIENT = torch.tensor([0.5, -0.2, 0.1])
# Oblique, mirrored and anisotropic, with its middle near the origin.
AFFINE = torch.tensor([[0, -2.0, 0.5, 25], [3, 0, 0, -28], [0, 0.4, 4, -36], [0, 0, 0, 1]])


def linear_hz(gradient=GRADIENT):
    index = torch.cartesian_prod(*map(torch.arange, (20.0, 30.0, 16.0)))
    return (100 + (index @ AFFINE[:3, :3].T + AFFINE[:3, 3]) @ gradient).view(20, 30, 16)


def test_a_cut_follows_both_affines():
    voxel = torch.tensor([[0, 0, 10.0, 1], [20, 0, 0, 2], [0, -15, 0, 3], [0, 0, 0, 1]])
    field = FieldMap(linear_hz(), AFFINE).cut(voxel[None])[0]
    for axis, step_hz in enumerate(GRADIENT @ voxel[:3, :3] / SIDE):
        assert torch.allclose(field.diff(dim=axis), step_hz, atol=1e-3)
    assert abs(field.mean()) < 1e-3


def test_a_voxel_that_leaves_the_map_or_the_tissue_has_no_field():
    hz = linear_hz()
    voxels = cubes(torch.tensor([[0.0, 0, 0], [0, 28, 0]]), 20)
    assert spread_hz(FieldMap(hz, AFFINE).cut(voxels)).isnan().tolist() == [False, True]
    hz[9, 14, 8] = torch.nan
    assert FieldMap(hz, AFFINE).cut(voxels[:1]).isnan().all()


def test_phases_that_wrap_within_the_voxel_give_the_true_field():
    hz, voxel = linear_hz(4 * GRADIENT) + 108, cubes(torch.zeros(1, 3), 20)
    first, second = (torch.exp(2j * math.pi * hz * te_s + 1j).angle() for te_s in (4.8e-3, 7.2e-3))
    wrapped = FieldMap.from_phases(first, second, 2.4, AFFINE)
    assert spread_hz(FieldMap(wrapped.hz, AFFINE).cut(voxel)) > 50
    assert torch.allclose(wrapped.cut(voxel), FieldMap(hz, AFFINE).cut(voxel), atol=0.05)


def test_a_gradient_dephases_as_a_sinc():
    field = FieldMap(linear_hz(), AFFINE).cut(cubes(torch.zeros(1, 3), 20))
    expected = torch.sinc(20 * GRADIENT[:, None] * GRID.time_s()).prod(0)
    assert (dephasing(field, GRID)[0] - expected).abs().max() < 0.01


def test_dephasing_is_the_sum_over_the_voxel_with_our_sign():
    field = 5 * torch.rand(2, 4, 4, 4, generator=torch.Generator().manual_seed(0)) ** 3 - 1
    summed = torch.exp(2j * math.pi * field.flatten(1)[..., None] * GRID.time_s()).mean(1)
    assert (dephasing(field, GRID) - summed).abs().max() < 0.01


def test_a_sphere_has_a_dipole_field():
    places_mm = torch.tensor([[0, 0, 10.0], [10, 0, 0], [20, 20, 20], [0, 0, -20]])
    assert sphere_field_hz(places_mm, 10, 300).tolist() == pytest.approx(
        [200, -100, 0, 25], abs=1e-3
    )
