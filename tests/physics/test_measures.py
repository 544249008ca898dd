import pytest

from mrsbench.physics.measures import noise_sd


@pytest.mark.parametrize(
    ("frequency_mhz", "bandwidth_hz"), [(123.2, 2000), (127.8, 5000), (63.9, 5000), (123.2, 20000)]
)
def test_noise_is_measured_clear_of_the_signals(brain, frequency_mhz, bandwidth_hz):
    scanner = brain.on(frequency_mhz=frequency_mhz, bandwidth_hz=bandwidth_hz, points=4096)
    fid = scanner.fid(0) + 500 * scanner.line() + scanner.noise(2.0, 16)
    found = noise_sd(fid, scanner.acquisition).mean().item()
    assert found == pytest.approx(2.0 * (4096 / 2) ** 0.5, rel=0.05)
