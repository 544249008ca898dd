"""Figures of measured spectra: a fit with its parts, transients, a series, and maps."""

import math

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mrsbench.fitting.decomposition import Decomposition
from mrsbench.quantification.result import Result, Transients
from mrsbench.reports.axes import COLOURS, grid, panels, reverse_ppm

_MAPPED = ("tNAA", "tCho", "tCr", "Glx", "mI", "Lac")
_IN_A_SERIES = ("tNAA", "tCho", "Glu", "Glx", "mI", "Lac")


def fit_figure(parts: Decomposition, title: str) -> Figure:
    figure, ((whole, stack),) = grid(1, 2, row_height=4.6)
    inside = parts.fit[0].isfinite().cpu()
    if not inside.any():
        inside = ~inside
    ppm = parts.ppm.cpu()[inside]
    data, fit, baseline = (c[0].cpu()[inside] for c in (parts.data, parts.fit, parts.baseline))
    residual = data - fit
    whole.plot(ppm, data, linewidth=0.6, label="data")
    whole.plot(ppm, fit, linewidth=0.9, label="fit")
    whole.plot(ppm, baseline, linewidth=0.9, label="baseline")
    lift = data.max() - residual.min() + 0.05 * (data.max() - data.min())
    whole.plot(ppm, residual + lift, linewidth=0.6, color="grey", label="residual")
    whole.legend(fontsize=8, frameon=False, loc="center right")
    whole.set_title(title, fontsize=10)

    curves = {name: curve[0].cpu()[inside] for name, curve in parts.components.items()}
    curves = dict(sorted(curves.items(), key=lambda item: -float(item[1].max())))
    step = 0.09 * max(float(curve.abs().max()) for curve in curves.values())
    for index, (name, curve) in enumerate(curves.items()):
        colour = COLOURS[index % len(COLOURS)]
        stack.plot(ppm, curve - index * step, linewidth=0.7, color=colour)
        if math.isfinite(step):
            label = {"fontsize": 7, "color": colour, "va": "center", "ha": "right"}
            stack.text(float(ppm.max()) + 0.03, -index * step, name, parse_math=False, **label)
    stack.set_title("Components", fontsize=10)
    for panel in (whole, stack):
        reverse_ppm(panel, ppm)
        panel.set(xlabel="ppm", yticks=[])
        panel.spines["left"].set_visible(False)
    return figure


def transient_figure(transients: Transients) -> Figure:
    """Each transient's frequency, and which were left out. Blocks follow each other."""
    figure, ((panel,),) = grid(1, 1, row_height=2.0)
    drift_hz = transients.drift_hz.flatten()
    numbers = torch.arange(1, len(drift_hz) + 1)
    panel.plot(numbers, drift_hz, ".-", linewidth=0.6, markersize=4)
    left_out = {"dropped": transients.corrupted, "unsuppressed": transients.unsuppressed}
    for (label, which), colour in zip(left_out.items(), COLOURS[1:], strict=False):
        if which.any():
            whole = {"transform": panel.get_xaxis_transform(), "alpha": 0.3, "color": colour}
            panel.bar(numbers[which.flatten()], 1, width=1, label=label, **whole)
            panel.legend(
                fontsize=8, frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1)
            )
    blocks = " within each block" if len(transients.drift_hz) > 1 else ""
    panel.set_title(f"Frequency drift{blocks}", fontsize=10)
    panel.set(xlabel="transient", ylabel="Hz", xlim=(0.5, len(drift_hz) + 0.5))
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def series_figure(result: Result) -> Figure:
    """The main ratios of each spectrum of a series, with their 95% intervals."""
    names = [name for name in _IN_A_SERIES if name in result.names] or list(result.names[:6])
    figure, axes = panels(len(names), columns=3, row_height=2.2)
    for panel, name in zip(axes, names, strict=True):
        ratio = result.ratio_tcr(name)
        panel.fill_between(result.spectra, ratio.low, ratio.high, alpha=0.15, linewidth=0)
        panel.plot(result.spectra, ratio.value, ".-", linewidth=0.8)
        panel.set_title(f"{name} / tCr", fontsize=10, parse_math=False)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    for panel in axes[-3:]:
        panel.set_xlabel("spectrum")
    return figure


def map_figure(result: Result) -> Figure:
    """The main maps, each with its slices side by side."""
    quantity = "mmol_per_l" if result.constants else "ratio_tcr"
    names = [name for name in _MAPPED if name in result.names] or list(result.names[:6])
    maps = {
        name
        if kind == "quality"
        else f"{name} ({'mmol/L' if result.constants else 'to tCr'})": values
        for kind, name, values in result.maps()
        if kind == "quality"
        or (kind == quantity and name in names and (result.constants or name != "tCr"))
    }
    figure, axes = panels(len(maps), columns=3, row_height=3.0)
    for panel, (title, values) in zip(axes, maps.items(), strict=True):
        image = _mosaic(result.volume(values).reshape(*result.shape[:3], -1)[..., 0])
        known = image[np.isfinite(image)]
        low, high = np.percentile(known, [1, 99]) if len(known) else (0, 1)
        figure.colorbar(panel.imshow(image, vmin=low, vmax=high, origin="lower"), shrink=0.85)
        panel.set_title(title, fontsize=10, parse_math=False)
        panel.set_axis_off()
    return figure


def _mosaic(volume: np.ndarray) -> np.ndarray:
    width, height, slices = volume.shape
    columns = math.ceil(math.sqrt(slices))
    rows = math.ceil(slices / columns)
    padded = np.pad(volume, [(0, 0), (0, 0), (0, rows * columns - slices)], constant_values=np.nan)
    tiles = padded.reshape(width, height, rows, columns).transpose(2, 1, 3, 0)
    return tiles.reshape(rows * height, columns * width)
