"""Rizzo's two-step method: predict each metabolite's spectrum, then integrate it."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from mrsbench.errors import InputError
from mrsbench.estimators.supervised import AmplitudeNetwork
from mrsbench.nets.unet import UNet, UNetLayout
from mrsbench.physics.basis import Basis
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.elements import Name
from mrsbench.simulation.protocol import Task
from mrsbench.simulation.ranges import Positive

# A spectrum is integrated where the metabolite's own reaches this share of its top.
_PEAK_LEVEL = 0.05
# Most points hold none of a given metabolite, so the gains start low.
_FIRST_GAIN = 0.1


@dataclass(frozen=True)
class UNetIsolationSettings:
    """`shared` makes one net with an output for each metabolite, in place of a net for each.

    A net with a strided stem cannot draw multiplets. `point_gains` multiplies each output by a
    learnt gain at every point, which starts flat. `relative` multiplies it by the metabolite's
    known spectrum, and so gives away what the paper's nets must learn. `width_factors` widen or
    narrow the nets of single metabolites.
    """

    net: UNetLayout
    shared: bool
    relative: bool
    width_factors: dict[Name, Positive]
    point_gains: bool = False

    def __post_init__(self) -> None:
        if self.shared and self.width_factors:
            raise InputError("width_factors need a net for each metabolite; set shared=false")


class UNetIsolation(AmplitudeNetwork):
    kind = "unet_isolation"
    settings_type = UNetIsolationSettings
    chunk_size = 64
    shapes: Tensor  # [output, point]
    templates: Tensor
    integration: Tensor

    def __init__(self, task: Task, settings: UNetIsolationSettings) -> None:
        super().__init__(task, settings, task.protocol.window.points)
        shapes, names = task.target_spectra().real, task.names
        if self.water is not None:
            shapes, names = torch.cat([shapes, _water_spectrum(task)]), (*names, "water")
        factors = [1.0] if settings.shared else [settings.width_factors.get(n, 1.0) for n in names]
        self.nets = nn.ModuleList(
            UNet(1, self.outputs // len(factors), shapes.shape[1], settings.net, factor)
            for factor in factors
        )
        first_gains = torch.full_like(shapes, _FIRST_GAIN)
        self.gains = nn.Parameter(first_gains) if settings.point_gains else None
        tops = shapes.abs().amax(1, keepdim=True)
        # Inverted parts of a multiplet count with their sign turned, so that they cannot cancel.
        signs = shapes.sign() * (shapes.abs() >= _PEAK_LEVEL * tops)
        integration = signs / (signs * shapes).sum(1, keepdim=True)
        self.register_buffer("shapes", shapes, persistent=False)
        self.register_buffer("templates", shapes if settings.relative else tops, persistent=False)
        self.register_buffer("integration", integration, persistent=False)

    def input_form(self, spectrum: Tensor) -> Tensor:
        return spectrum.real

    def spectra(self, inputs: Tensor) -> Tensor:
        """Each metabolite's, and last the water's: [spectrum, output, point], over the norm."""
        mean = self.target_scaler.offset[:, None] * self.shapes
        return mean + self.target_scaler.scale[:, None] * self._departures(inputs)

    def amplitudes(self, inputs: Tensor) -> Tensor:
        return (self.spectra(inputs) * self.integration).sum(-1)

    def loss(self, batch: Batch) -> Tensor:
        """The squared error of the spectra, over that of predicting their mean."""
        inputs, norm = self.inputs(batch.fid)
        targets = self.target_scaler(self.true_amplitudes(batch.concentrations_mm, norm))
        error = torch.addcmul(self._departures(inputs), targets[..., None], self.shapes, value=-1)
        return ((error * error).sum(-1) / self.shapes.square().sum(1)).mean()

    def _departures(self, inputs: Tensor) -> Tensor:
        """Of the spectra from their means, in SDs of each amplitude."""
        outputs = [net(inputs[:, None]) for net in self.nets]
        factors = self.templates if self.gains is None else self.templates * self.gains
        return torch.cat(outputs, dim=1).float() * factors


def _water_spectrum(task: Task) -> Tensor:
    """[1, point]: of 1 mM, at the target linewidth."""
    water, basis = task.protocol.reference_peak, task.basis
    assert water is not None
    fid = water.fid(basis)[None] / water.concentration_mm
    alone = Basis(("water",), fid, basis.acquisition, basis.linewidth_hz)
    return task.spectrum(alone.broadened_to(task.protocol.target_linewidth_hz).fids).real
