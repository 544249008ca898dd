from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mrsbench.errors import InputError
from mrsbench.physics import measures
from mrsbench.physics.acquisition import Acquisition, Window
from mrsbench.physics.conventions import offset_hz, to_fid, to_spectrum
from mrsbench.physics.resampling import resample
from mrsbench.physics.signal import (
    SignalParameters,
    delay,
    gaussian_width_hz,
    shaped_elements,
    synthesize,
    voigt,
)

ACQUISITION = Acquisition(123.2, 2000, 2048)


def singlet(acquisition, ppm, **widths):
    return voigt(acquisition.time_s(), offset_hz(ppm, acquisition.frequency_mhz), **widths)


def random_problem(points=30):
    torch.manual_seed(0)
    shapes = [(2, 3), (2,), (2,), (2,), (2,), (2, 2), (2, 2), (2,)]
    values = [torch.rand(shape, dtype=torch.float64) for shape in shapes]
    values[-1] /= 1000
    time_s = torch.arange(points, dtype=torch.float64) / 500
    return torch.randn(3, points, dtype=torch.complex128), time_s, values


def test_gradients_are_right():
    elements, time_s, values = random_problem()
    assert torch.autograd.gradcheck(
        lambda *v: synthesize(elements, time_s, SignalParameters(*v)),
        [value.requires_grad_() for value in values],
    )


def test_the_model_is_its_equation():
    elements, t, values = random_problem()
    p = SignalParameters(*values[:-1], baseline=elements[:2])
    lorentz = p.lorentz_hz[:, None] + torch.nn.functional.pad(p.element_lorentz_hz, (0, 1))
    shift = p.shift_hz[:, None] + torch.nn.functional.pad(p.element_shift_hz, (0, 1))
    gauss = (torch.pi * p.gauss_hz[:, None, None] * t) ** 2 / 2.772588722
    exponent = (2j * shift - lorentz)[..., None] * torch.pi * t - gauss
    shaped = elements * (exponent + 1j * p.phase_rad[:, None, None]).exp()
    torch.testing.assert_close(shaped_elements(elements, t, p), shaped)
    expected = (p.amplitudes[..., None] * shaped).sum(1) + p.baseline
    torch.testing.assert_close(synthesize(elements, t, p), expected)


@given(st.floats(4, 30), st.floats(0, 1))
def test_a_voigt_line_has_the_width_asked_for(fwhm_hz, lorentzian_share):
    lorentz = torch.tensor(fwhm_hz * lorentzian_share)
    gauss = gaussian_width_hz(torch.tensor(fwhm_hz), lorentz)
    fid = singlet(ACQUISITION, 2.0, lorentz_hz=lorentz, gauss_hz=gauss)
    assert measures.linewidth_hz(fid, ACQUISITION, 2.0, 0.1) == pytest.approx(fwhm_hz, rel=0.01)


def test_a_line_lies_at_its_ppm_with_no_offset_beneath():
    fid = singlet(ACQUISITION, 2.0, gauss_hz=8)
    spectrum = to_spectrum(fid)
    assert ACQUISITION.ppm()[spectrum.real.argmax()] == pytest.approx(2.0, abs=0.005)
    assert spectrum.real[ACQUISITION.band(5, 9)].abs().max() < 1e-3
    torch.testing.assert_close(to_fid(spectrum), fid)


def test_a_delay_turns_each_line_by_its_frequency():
    fid = delay(singlet(ACQUISITION, 2.0, lorentz_hz=5), torch.tensor(2e-4), 2000)
    turned = fid[100] / singlet(ACQUISITION, 2.0, lorentz_hz=5)[100]
    assert turned.angle() == pytest.approx(2 * torch.pi * offset_hz(2.0, 123.2) * 2e-4, abs=0.01)


@given(st.floats(1200, 6000), st.sampled_from([1024, 2048, 3001]), st.floats(123, 128))
def test_resampling_keeps_a_line_at_its_ppm_and_size(bandwidth_hz, points, frequency_mhz):
    source = Acquisition(frequency_mhz, bandwidth_hz, points)
    moved = resample(singlet(source, 2.5, lorentz_hz=0.1 * frequency_mhz), source, ACQUISITION)
    band = ACQUISITION.band(1.5, 3.5)
    expected = to_spectrum(singlet(ACQUISITION, 2.5, lorentz_hz=12.32))[band]
    assert (to_spectrum(moved)[band] - expected).abs().max() < 0.015 * expected.abs().max()


def test_noise_is_measured_in_the_units_of_the_real_spectrum():
    noise = torch.randn(64, 2048, dtype=torch.complex64, generator=torch.manual_seed(0))
    water = 1000 * singlet(ACQUISITION, 4.65, lorentz_hz=8)
    measured = measures.noise_sd(noise + water, ACQUISITION).mean()
    assert measured == pytest.approx(float(to_spectrum(noise).real.std()), rel=0.03)


def test_impossible_settings_are_refused():
    with pytest.raises(InputError, match=r"frequency_mhz is 1\.232e"):
        replace(ACQUISITION, frequency_mhz=123.2e6)
    with pytest.raises(InputError, match="does not fit"):
        Window(4096, 0.5, 4000).indices(ACQUISITION)
