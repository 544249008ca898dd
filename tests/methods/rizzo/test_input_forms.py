import math

import pytest
import torch

from mrsbench.cli.config import build, compose
from mrsbench.methods.rizzo.regression.input_forms import NetworkInput, Spectrogram
from mrsbench.physics.conventions import offset_hz
from mrsbench.physics.signal import voigt


@pytest.fixture(scope="module")
def task():
    return build(compose("train", ["data=slaser3t"]).data, "data", 0).task


def line(task, ppm, width_hz):
    frequency_hz = offset_hz(ppm, task.acquisition.frequency_mhz)
    return task.spectrum(voigt(task.acquisition.time_s(), frequency_hz, width_hz)[None])


def test_forms_have_the_papers_shapes_with_the_real_part_first(task):
    spectrum = line(task, 2.0, 4.0)
    joined, one, two = (
        NetworkInput(task, form)(spectrum)[0]
        for form in ("joined", "spectrogram_1c", "spectrogram_2c")
    )
    assert (joined.shape, one.shape, two.shape) == ((1, 2048), (1, 64, 128), (2, 32, 128))
    assert torch.equal(torch.complex(*joined.view(2, -1)), spectrum[0])
    assert torch.equal(torch.complex(*two), Spectrogram(task)(spectrum)[0])
    assert torch.equal(one[0], torch.cat(list(two)))


@pytest.mark.parametrize("ppm", [0.5, 2.01, 3.92])
def test_a_line_stays_at_its_shift_and_decays_at_its_rate(task, ppm):
    spectrogram, width_hz = Spectrogram(task), 2.0
    size = spectrogram(line(task, ppm, width_hz))[0].abs()
    found_ppm = spectrogram.ppm.gather(1, size.argmax(1, keepdim=True))
    assert (found_ppm - ppm).abs().max() <= 0.6 * spectrogram.ppm[0].diff().mean()
    # These two windows lie wholly inside the FID, and keep the same bins.
    early, late = 19, 31
    elapsed_s = float(spectrogram.time_s[late] - spectrogram.time_s[early])
    decay = float(size[late].max() / size[early].max())
    assert decay == pytest.approx(math.exp(-math.pi * width_hz * elapsed_s), rel=0.02)
