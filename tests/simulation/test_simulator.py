from dataclasses import fields, replace

import pytest
import torch

from mrsbench.physics.conventions import to_spectrum
from mrsbench.physics.macromolecules import line_table
from mrsbench.physics.measures import linewidth_hz, noise_sd, peak_height
from mrsbench.physics.metabolites import singlet_ppm
from mrsbench.physics.signal import voigt
from mrsbench.simulation.artefacts import Artefacts
from mrsbench.simulation.ranges import seeded
from mrsbench.simulation.simulator import Simulator


@pytest.mark.parametrize("name", ["human3t", "rat94t", "invivo3t"])
def test_measured_snr_and_linewidth_fall_in_the_protocols_ranges(data_of, name):
    off = [f"data.protocol.artefacts.{field.name}.probability=0" for field in fields(Artefacts)]
    task = data_of(name, *off).task
    simulator, protocol, grid = Simulator(task), task.protocol, task.acquisition
    draw = simulator.draw(96, seeded("check", 0))
    signal = replace(draw.signal, shift_hz=0 * draw.snr, phase_rad=0 * draw.snr)
    noisy = simulator.realise(replace(draw, signal=signal), seeded("check", 1)).fid
    clean = simulator.clean(signal)
    heights = [peak_height(clean, grid, singlet_ppm(peak), 0.02) for peak in protocol.snr.peaks]
    snr = torch.stack(heights).mean(0) / noise_sd(noisy - clean, grid) / protocol.snr.noise_sds
    assert (snr / draw.snr).median() == pytest.approx(1, abs=0.03)
    low, high = protocol.snr.range
    assert 0.85 * low < snr.min() < 1.4 * low
    assert 0.75 * high < snr.max() < 1.15 * high

    creatine = signal.amplitudes * (
        torch.arange(signal.amplitudes.shape[1]) == task.names.index("Cr")
    )
    singlet = simulator.clean(
        replace(
            signal,
            amplitudes=creatine,
            element_lorentz_hz=None,
            distortion=None,
            variation_weights=None,
        )
    )
    widths = linewidth_hz(singlet, grid, singlet_ppm("tCr"), 0.05)
    torch.testing.assert_close(widths, draw.linewidth_hz, rtol=0.03, atol=0)
    assert protocol.linewidth_hz[0] <= draw.linewidth_hz.min()
    assert draw.linewidth_hz.max() <= protocol.linewidth_hz[1]


def test_macromolecules_have_their_ratio_and_interpolated_widths(data_of):
    task = data_of("human3t").task
    simulator, count = Simulator(task), len(task.names)
    draw = simulator.place(lambda bounds, *shape: torch.full((1, *shape), float(bounds[1])))
    zero = torch.zeros(1)
    plain = replace(draw.signal, lorentz_hz=zero + 5, gauss_hz=zero, shift_hz=zero, phase_rad=zero)
    is_line = torch.arange(plain.amplitudes.shape[1]) >= count
    lines, metabolites = (
        task.spectrum(simulator.clean(replace(plain, amplitudes=plain.amplitudes * kept))).real[0]
        for kept in (is_line, ~is_line)
    )
    assert lines.sum() / metabolites.sum() == pytest.approx(1.095, rel=1e-3)
    exact = line_table("human_3t").line_fids(task.acquisition, 1.2).sum(0)
    exact = task.spectrum(exact * voigt(task.acquisition.time_s(), lorentz_hz=5.0)).real
    assert (
        lines / lines.sum() - exact / exact.sum()
    ).abs().max() < 2e-3 * exact.max() / exact.sum()


def test_sets_are_fixed_disjoint_and_independent_of_their_size(data_of):
    simulator = Simulator(data_of("human3t").task)
    short, long = simulator.fixed_set(10, "test", 0), simulator.fixed_set(70, "test", 0)
    assert torch.equal(short.fid, long.fid[:10])
    others = simulator.fixed_set(70, "validation", 0)
    assert torch.cdist(long.concentrations_mm, others.concentrations_mm).min() > 0.5


@pytest.mark.parametrize("artefact", [field.name for field in fields(Artefacts)])
def test_each_artefact_strikes_its_share_of_the_spectra(data_of, artefact):
    task = data_of("human3t", f"data.protocol.artefacts.{artefact}.probability=0.5").task
    simulator = Simulator(task)
    draw = simulator.draw(64, seeded("check", 0))
    clean, peak = simulator.clean(draw.signal), simulator.peak_height(draw.signal)
    spoiled = task.protocol.artefacts.apply(clean, peak, task.acquisition, seeded("check", 1))
    change = to_spectrum(spoiled - clean).abs().amax(1) / peak
    assert 20 < (change > 0).sum() < 44
    if heights := getattr(getattr(task.protocol.artefacts, artefact), "height", None):
        # Up to four lines add up, each of the stated height.
        assert heights[0] / 3 < change[change > 0].min() < change.max() < 4 * heights[1]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("data.protocol.snr.rnage=[1,2]", "no such key"),
        ("+data.protocol.colour=1", "data.protocol.colour is not a known key"),
        ("data.protocol.snr.range=[20,5]", "low no more than high"),
        ("data.protocol.concentrations_mm.NAA=[-1,2]", "NAA"),
        ("data.protocol.linewidth_hz=[1,2]", "already 5.0 Hz wide"),
        ("model=bcn", "choose from"),
    ],
)
def test_a_mistake_is_refused_before_training(refusal, tmp_path, override, message):
    assert message in refusal("train", "data=human3t", override, f"hydra.run.dir={tmp_path}")
    assert not list(tmp_path.rglob("*.ckpt"))
