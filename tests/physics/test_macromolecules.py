from dataclasses import replace

import pytest
import torch

from mrsbench.errors import InputError
from mrsbench.fitting.nulled import cleaned_macromolecules
from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.conventions import to_spectrum
from mrsbench.physics.macromolecules import typical_lines
from mrsbench.physics.measures import linewidth_hz


def total(acquisition, species="human"):
    return typical_lines(species).line_fids(acquisition).sum(0)


def test_macromolecules_fade_with_the_echo_time(brain):
    at = [total(replace(brain.acquisition, te_ms=te))[0].real for te in (0, 30, 144)]
    # T2 is 15 to 40 ms, and coupling takes a little more.
    assert 0.15 < at[1] / at[0] < 0.45
    assert abs(at[2] / at[0]) < 0.01


def test_the_methyl_peak_narrows_in_ppm_and_widens_in_hz_with_the_field():
    grids = [Acquisition(mhz, 16 * mhz, 2048, "steam", 5) for mhz in (64, 128, 300, 600)]
    hz = torch.stack([linewidth_hz(total(grid), grid, 0.9, 0.1) for grid in grids[1:]])
    assert (hz.diff() > 0).all()
    assert ((hz / torch.tensor([128, 300, 600])).diff() < 0).all()


def test_a_nulled_scan_is_rid_of_its_shift_phase_shim_remains_and_noise(brain):
    lines, grid = typical_lines("human"), brain.acquisition
    own = replace(lines, area=lines.area * (1 + 0.4 * (lines.ppm > 2.8)))
    truth = own.line_fids(grid).sum(0)
    remains = 6 * brain.line(3.92) - 1.5 * brain.line(2.01) + 100 * brain.line(4.7)
    scan = 1e-5j * (truth * brain.line(4.6) + remains * brain.line(4.6, 0) + brain.noise(2))
    found = cleaned_macromolecules(scan, grid, lines)

    def apart(fid):
        a, b = (to_spectrum(each)[grid.band(0.5, 4.1)].real for each in (fid, truth))
        return (a / a.sum() - b / b.sum()).norm() / (b / b.sum()).norm()

    assert apart(found) < 0.6 * apart(total(grid))
    near_creatine = grid.band(3.88, 3.96)
    shares = [to_spectrum(fid).real for fid in (found, truth)]
    found_share, true_share = (
        s[near_creatine].sum() / s[grid.band(0.5, 4.1)].sum() for s in shares
    )
    assert float(found_share / true_share) == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize(
    ("kind", "message"), [("fid", "look metabolite-nulled"), ("noise", "noise")]
)
def test_a_scan_that_is_not_nulled_is_refused(brain, kind, message):
    with pytest.raises(InputError, match=message):
        cleaned_macromolecules(getattr(brain, kind)(1.0), brain.acquisition, typical_lines("human"))
