from dataclasses import replace

import pytest
import torch

from mrsbench.cli.config import build, compose
from mrsbench.errors import InputError
from mrsbench.methods.lee.isolation.areas import PeakAreas

TARGETS = ["NAA", "Glu", "GABA", "Lac", "Tau", "GPC", "tCr"]


@pytest.fixture(scope="module", params=["rat94t", "human3t"])
def data(request):
    return build(compose("train", [f"data={request.param}", "debug=smoke"]).data, "data", 0)


@pytest.fixture(scope="module")
def areas(data):
    return PeakAreas(data.task, TARGETS)


def test_an_isolated_spectrum_holds_its_target_and_creatine_at_the_inputs_width(data, areas):
    batch, task = data.held_out("test")[:1], data.task
    isolated = areas.isolated(batch.concentrations_mm, batch.linewidth_hz, areas.columns(TARGETS))
    basis = task.basis.select(task.names).broadened_to(float(batch.linewidth_hz))
    spectra = batch.concentrations_mm.T * task.spectrum(basis.fids).real
    for spectrum, name in zip(isolated[0], TARGETS, strict=True):
        expected = spectra[[own in (name, "Cr", "PCr") for own in task.names]].sum(0)
        assert (spectrum - expected).abs().max() < 0.02 * expected.max()


def test_areas_of_perfectly_isolated_spectra_give_the_true_concentrations(data, areas):
    batch, columns = data.held_out("test"), areas.columns(TARGETS)
    isolated = areas.isolated(batch.concentrations_mm, batch.linewidth_hz, columns)
    found, truth = areas.measure(isolated, columns), areas.amounts(batch.concentrations_mm)
    torch.testing.assert_close(found.own[:, :-1], truth[:, :-1], rtol=0.01, atol=0.05)
    torch.testing.assert_close(found.reference, truth[:, -1:].expand_as(truth), rtol=0.02, atol=0)


def test_only_a_target_under_3_ppm_is_measured_against_the_methylene_peak(data, areas):
    middles = areas.regions[:, 1] @ data.task.ppm() / areas.regions[:, 1].sum(1)
    references = dict(zip(areas.names, middles.tolist(), strict=True))
    assert references.pop("GABA") == pytest.approx(3.92, abs=0.01)
    assert list(references.values()) == pytest.approx([3.03] * 6, abs=0.01)


def test_signal_to_background_is_one_when_the_background_equals_the_signal(areas):
    width = torch.tensor([20])
    spectrum = 2 * 7 * areas.signals[width, 0]
    amounts = torch.full((1, len(TARGETS)), 7.0)
    assert areas.signal_to_background(amounts, width, spectrum)[0, 0] == pytest.approx(1, rel=1e-4)


def test_a_window_without_both_creatine_peaks_is_refused(data):
    protocol = data.task.protocol
    cropped = replace(protocol, window=replace(protocol.window, points=700))
    with pytest.raises(InputError, match=r"window over 2\.93 to 4\.02 ppm"):
        PeakAreas(replace(data.task, protocol=cropped), TARGETS)
