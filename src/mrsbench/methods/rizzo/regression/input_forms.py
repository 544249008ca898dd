"""The forms in which Rizzo's networks read a spectrum, computed on the batch."""

import math
from typing import Literal

import torch
from torch import Tensor, nn

from mrsbench.simulation.protocol import Task

InputForm = Literal["joined", "spectrogram_1c", "spectrogram_2c"]

_FREQUENCY_BINS = 128
_TIME_BINS = 32
# Successive frames keep different bins of a frequency grid that is this many times finer.
_DIAGONAL = 4
_SIGNAL_PPM = (0.2, 4.4)
_REFERENCE_MARGIN_PPM = 0.3
# In units of 1 / linewidth, after which a line has a few percent of its amplitude left.
_SIGNAL_DURATION = 1.2


class NetworkInput(nn.Module):
    """From complex spectra [batch, point] on the task's window to real [batch, *shape]."""

    def __init__(self, task: Task, form: InputForm) -> None:
        super().__init__()
        self.form = form
        self.spectrogram = None if form == "joined" else Spectrogram(task)
        self.shape: tuple[int, ...] = {
            "joined": (1, 2 * task.protocol.window.points),
            "spectrogram_1c": (1, 2 * _TIME_BINS, _FREQUENCY_BINS),
            "spectrogram_2c": (2, _TIME_BINS, _FREQUENCY_BINS),
        }[form]

    def forward(self, spectrum: Tensor) -> Tensor:
        values = spectrum if self.spectrogram is None else self.spectrogram(spectrum)
        return torch.stack([values.real, values.imag], dim=1).view(-1, *self.shape)


class Spectrogram(nn.Module):
    """A Hamming-window short-time Fourier transform [batch, time, frequency] (Rizzo, 2.1.2).

    It spans only the band and the time that hold signal. The first window is centred on the start
    of the FID, and phases refer to that start, so a line keeps its phase from frame to frame.
    `ppm` [time, frequency] and `time_s` [time] place the bins.
    """

    _samples: Tensor
    _windows: Tensor
    _phases: Tensor

    def __init__(self, task: Task) -> None:
        super().__init__()
        protocol, acquisition, ppm = task.protocol, task.acquisition, task.ppm()
        self._band = _signal_band(task)
        points = self._band.stop - self._band.start
        rate_hz = points * acquisition.bandwidth_hz / protocol.window.fft_points
        duration_s = min(
            2 * _SIGNAL_DURATION / sum(protocol.linewidth_hz),
            acquisition.points * acquisition.dwell_s,
        )
        centres = torch.linspace(0, duration_s * rate_hz, _TIME_BINS).round().long()[:, None]
        index = torch.arange(_FREQUENCY_BINS)
        starts = centres - _FREQUENCY_BINS // 2
        offsets = (torch.arange(_TIME_BINS) % _DIAGONAL / _DIAGONAL)[:, None]
        cycles = (index + offsets) / _FREQUENCY_BINS
        windows = torch.hamming_window(_FREQUENCY_BINS) * _turn(offsets / _FREQUENCY_BINS * index)
        self.register_buffer("_samples", ((starts + index) % points).flatten(), persistent=False)
        self.register_buffer("_windows", windows, persistent=False)
        self.register_buffer("_phases", _turn(cycles * starts), persistent=False)
        self.ppm = ppm[self._band.start] + cycles * rate_hz / acquisition.frequency_mhz
        self.time_s = centres[:, 0] / rate_hz

    def forward(self, spectrum: Tensor) -> Tensor:
        fid = torch.fft.ifft(spectrum[:, self._band])
        frames = fid.gather(1, self._samples.expand(len(fid), -1)).view(-1, *self._windows.shape)
        return torch.fft.fft(frames.mul_(self._windows)).mul_(self._phases)


def _signal_band(task: Task) -> slice:
    """The points of the window that hold the metabolites and any reference peak, or else all."""
    (low, high), water = _SIGNAL_PPM, task.protocol.reference_peak
    if water is not None:
        low = min(low, water.ppm - _REFERENCE_MARGIN_PPM)
        high = max(high, water.ppm + _REFERENCE_MARGIN_PPM)
    start, stop = torch.searchsorted(task.ppm(), torch.tensor([low, high])).tolist()
    return slice(start, stop) if stop - start >= _FREQUENCY_BINS else slice(0, len(task.ppm()))


def _turn(cycles: Tensor) -> Tensor:
    return torch.exp(-2j * math.pi * cycles)
