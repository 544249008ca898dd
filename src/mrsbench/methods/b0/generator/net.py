"""Maruyama's two generators: from a field map to a metabolite spectrum, and to a baseline."""

from dataclasses import dataclass

import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from mrsbench.nets.conv_blocks import zeroed

Widths = tuple[PositiveInt, PositiveInt, PositiveInt]


@dataclass(frozen=True)
class GeneratorLayout:
    """The map is `pixels` square, and its `slices` are the channels of the 2D convolutions."""

    pixels: PositiveInt
    slices: PositiveInt
    metabolite_widths: Widths
    hidden: PositiveInt
    baseline_widths: Widths


class Generators(nn.Module):
    """Each spectrum is the mean of those of a `patches` by `patches` grid of sub-regions."""

    def __init__(self, ratios: int, points: int, patches: int, layout: GeneratorLayout) -> None:
        super().__init__()
        self.patches = patches
        self.metabolites = nn.ModuleDict(
            {
                "features": _features(layout.slices, layout.metabolite_widths),
                "hidden": nn.Linear(layout.metabolite_widths[-1] + ratios, layout.hidden),
                "output": zeroed(nn.Linear(layout.hidden, points)),
            }
        )
        self.baseline = nn.ModuleDict(
            {
                "features": _features(layout.slices, layout.baseline_widths),
                "output": zeroed(nn.Linear(layout.baseline_widths[-1], points)),
            }
        )

    def forward(self, image: Tensor, ratios: Tensor) -> tuple[Tensor, Tensor]:
        """Both spectra [batch, point] from `image` [batch, slice, x, y] and [batch, ratio]."""
        tiles = patches_of(image, self.patches)
        images = tiles.flatten(0, 1).contiguous(memory_format=torch.channels_last)

        def features(generator: nn.ModuleDict) -> Tensor:
            return generator["features"](images).unflatten(0, tiles.shape[:2])

        # The output layers are linear, so averaging before them is averaging the spectra.
        shared = ratios[:, None].expand(-1, tiles.shape[1], -1)
        hidden = self.metabolites["hidden"](torch.cat([features(self.metabolites), shared], dim=2))
        return (
            self.metabolites["output"](hidden.relu().mean(1)),
            self.baseline["output"](features(self.baseline).mean(1)),
        )


def patches_of(image: Tensor, count: int) -> Tensor:
    """[batch, slice, x, y] as [batch, patch, slice, x, y]."""
    tiled = image.unflatten(3, (count, -1)).unflatten(2, (count, -1))
    return tiled.permute(0, 2, 4, 1, 3, 5).flatten(1, 2)


def _features(channels: int, widths: Widths) -> nn.Sequential:
    layers = nn.Sequential()
    for width in widths:
        convolution = nn.Conv2d(channels, width, 3, padding=1)
        nn.init.kaiming_normal_(convolution.weight, nonlinearity="relu")
        layers.extend([convolution, nn.ReLU(inplace=True)])
        channels = width
    return layers.extend([nn.AdaptiveAvgPool2d(1), nn.Flatten()])
