"""A simulated flask of metabolites, scanned at its centre and at its periphery."""

from dataclasses import dataclass, replace
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.methods.b0.stand_ins import FieldSimulator
from mrsbench.methods.b0.voxels import SyntheticMap
from mrsbench.physics.conventions import REFERENCE_PPM
from mrsbench.physics.field_maps import cubes, dephasing, spread_hz
from mrsbench.physics.measures import linewidth_hz
from mrsbench.physics.metabolites import REFERENCE, with_sums
from mrsbench.physics.signal import voigt
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.elements import Name
from mrsbench.simulation.protocol import Task
from mrsbench.simulation.ranges import Positive, seeded

_SPREADS_TRIED = 48


@dataclass(frozen=True)
class Site:
    """The flask gives the shape of the field here, and `linewidth_hz` its strength."""

    centre_mm: tuple[float, float, float]
    linewidth_hz: Positive


@dataclass(frozen=True)
class Flask:
    """Each repeat is shimmed anew. `reported` are the ratios to tCr that are scored."""

    concentrations_mm: dict[Name, Positive]
    reported: Annotated[tuple[Name, ...], Field(min_length=2)]
    repeats: Annotated[int, Field(ge=2)]
    natural_linewidth_hz: Positive
    field: SyntheticMap
    sites: Annotated[dict[str, Site], Field(min_length=1)]

    def scans(self, task: Task, edge_mm: float) -> dict[str, Batch]:
        """The repeats at each site: no macromolecules, and otherwise as the protocol has them."""
        if missing := [name for name in self.concentrations_mm if name not in task.names]:
            raise InputError(f"the phantom holds {', '.join(missing)}, which the protocol lacks")
        held = with_sums(tuple(self.concentrations_mm))[0]
        if missing := [name for name in (*self.reported, REFERENCE) if name not in held]:
            raise InputError(f"the phantom holds no {', '.join(missing)}, which its ratios need")
        none = replace(task.protocol.macromolecules, ratio=(0, 0))
        task = replace(task, protocol=replace(task.protocol, macromolecules=none))
        simulator = FieldSimulator(task, (self.natural_linewidth_hz,) * 2)
        truth_mm = torch.tensor([self.concentrations_mm.get(name, 0.0) for name in task.names])

        generator = seeded("phantom")
        voxels = cubes(torch.tensor([site.centre_mm for site in self.sites.values()]), edge_mm)
        maps = [
            self.field.draw(task.acquisition.frequency_mhz, generator) for _ in range(self.repeats)
        ]
        by_site = torch.stack([field_map.cut(voxels) for field_map in maps], dim=1)
        scans = {}
        for (name, site), fields in zip(self.sites.items(), by_site, strict=True):
            if not (spread_hz(fields) > 0).all():
                raise InputError(
                    f"the phantom's site {name} must lie in the flask, in an uneven field"
                )
            fields = torch.stack([self._scaled(field, site.linewidth_hz, task) for field in fields])
            scans[name] = simulator(fields, generator, truth_mm.expand(self.repeats, -1))
        return scans

    def _scaled(self, field_hz: Tensor, wanted_hz: float, task: Task) -> Tensor:
        spreads = torch.linspace(0, wanted_hz, _SPREADS_TRIED)[:, None, None, None]
        fields = spreads * field_hz / spread_hz(field_hz[None])
        natural = voigt(task.acquisition.time_s(), lorentz_hz=self.natural_linewidth_hz)
        lines = dephasing(fields, task.acquisition) * natural
        widths_hz = linewidth_hz(lines, task.acquisition, REFERENCE_PPM, 0.3)
        return fields[(widths_hz - wanted_hz).abs().argmin()]
