"""Synthetic field maps, and voxels placed at random in any map."""

from dataclasses import dataclass

import torch
from pydantic import NonNegativeInt
from torch import Generator, Tensor

from mrsbench.errors import InputError
from mrsbench.physics.field_maps import FieldMap, cubes, sphere_field_hz, spread_hz
from mrsbench.simulation.ranges import NonNegative, Positive, PositiveRange, uniform

_GRID_MM = 4.0
_TRIED_AT_ONCE = 8
_TRIES_A_VOXEL = 200


@dataclass(frozen=True)
class SyntheticMap:
    """An ellipsoid with `cavities` of air just outside its lower half, such as sinuses and ears.

    The shim leaves each first- and second-order term with an SD of `shim_hz` at the surface, and
    the tissue adds `texture_hz` that changes from point to point.
    """

    radii_mm: tuple[Positive, Positive, Positive]
    cavities: NonNegativeInt
    cavity_radius_mm: PositiveRange
    cavity_gap_mm: Positive
    susceptibility_ppm: float
    shim_hz: NonNegative
    texture_hz: NonNegative

    def draw(self, frequency_mhz: float, generator: Generator) -> FieldMap:
        radii_mm = torch.tensor(self.radii_mm)
        axes = [torch.arange(-radius, radius + _GRID_MM, _GRID_MM) for radius in self.radii_mm]
        grid_mm = torch.stack(torch.meshgrid(*axes, indexing="ij"), dim=-1)
        inside = (grid_mm / radii_mm).square().sum(-1) <= 1
        place_mm = grid_mm[inside]

        x, y, z = (place_mm / radii_mm).unbind(1)
        terms = [x, y, z, x * y, x * z, y * z, x**2 - y**2, z**2 - (x**2 + y**2) / 2]
        hz = self.shim_hz * torch.randn(len(terms), generator=generator) @ torch.stack(terms)
        hz += self.texture_hz * torch.randn(len(hz), generator=generator)
        for radius_mm in uniform(self.cavity_radius_mm, generator, self.cavities):
            direction = torch.randn(3, generator=generator)
            direction[2] = -direction[2].abs()
            centre_mm = direction / direction.norm() * (radii_mm + radius_mm + self.cavity_gap_mm)
            contrast_hz = self.susceptibility_ppm * frequency_mhz
            hz += sphere_field_hz(place_mm - centre_mm, radius_mm, contrast_hz)

        affine = cubes(-radii_mm[None], _GRID_MM)[0]
        return FieldMap(torch.full(inside.shape, torch.nan).masked_scatter(inside, hz), affine)


@dataclass(frozen=True)
class Placement:
    """Cubes that lie wholly in tissue. One with more spread than the limit would not be scanned."""

    edge_mm: Positive
    max_spread_hz: Positive

    def fields(self, field_map: FieldMap, count: int, generator: Generator) -> Tensor:
        """The fields of `count` voxels at random places."""
        tissue_mm = field_map.tissue_mm()
        found: list[Tensor] = []
        for _ in range(0, _TRIES_A_VOXEL * count if len(tissue_mm) else 0, _TRIED_AT_ONCE):
            rows = torch.randint(len(tissue_mm), (_TRIED_AT_ONCE,), generator=generator)
            fields = field_map.cut(cubes(tissue_mm[rows], self.edge_mm))
            found += fields[spread_hz(fields) <= self.max_spread_hz]
            if len(found) >= count:
                return torch.stack(found[:count])
        raise InputError(
            f"a field map has hardly any place for a {self.edge_mm:g} mm voxel with a spread under "
            f"{self.max_spread_hz:g} Hz; check that it is in Hz and that its mask is the brain, or "
            "change data.voxels"
        )
