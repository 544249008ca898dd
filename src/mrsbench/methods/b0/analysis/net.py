"""Maruyama's analysis CNN: from a real spectrum to that of its metabolites."""

from dataclasses import dataclass

from pydantic import PositiveInt
from torch import Tensor, nn

from mrsbench.nets.conv_blocks import pooled_length, zeroed


@dataclass(frozen=True)
class AnalysisLayout:
    """Each of `widths` is two convolutions and a max pool. `hidden` are the dense layers."""

    widths: tuple[PositiveInt, ...]
    hidden: tuple[PositiveInt, ...]


class AnalysisCnn(nn.Module):
    def __init__(self, points: int, layout: AnalysisLayout) -> None:
        super().__init__()
        layers, size = nn.Sequential(), 1
        for width in layout.widths:
            for channels in size, width:
                layers.extend([nn.Conv1d(channels, width, 3, padding=1), nn.ReLU(inplace=True)])
            layers.append(nn.MaxPool1d(2))
            size = width
        layers.append(nn.Flatten())
        size *= pooled_length(points, 1, 2, len(layout.widths))
        for width in layout.hidden:
            layers.extend([nn.Linear(size, width), nn.ReLU(inplace=True)])
            size = width
        # With no batch norm, the default initialisation lets the signal die out with depth.
        for layer in layers:
            if isinstance(layer, nn.Conv1d | nn.Linear):
                nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
        self.layers = layers.append(zeroed(nn.Linear(size, points)))

    def forward(self, spectrum: Tensor) -> Tensor:
        return self.layers(spectrum[:, None])
