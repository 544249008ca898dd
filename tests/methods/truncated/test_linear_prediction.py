import torch

from mrsbench.methods.truncated.linear_prediction import extend
from mrsbench.physics.signal import voigt

TIME_S = torch.arange(512) / 5000


def test_damped_lines_are_continued():
    fid = voigt(TIME_S, torch.tensor([-1050.0, -650.0, -250.0]), 15.0).sum(0, keepdim=True)
    extended = extend(fid[:, :64], 512)
    assert torch.equal(extended[:, :64], fid[:, :64])
    assert (extended - fid).norm() < 0.03 * fid[:, 64:].norm()


def test_a_growing_line_is_made_to_decay():
    extended = extend(voigt(TIME_S, -650.0, -20.0)[None, :64], 512).abs()[0]
    assert extended[-1] < 0.1 * extended[63]


def test_silence_stays_silent():
    assert not extend(torch.zeros(1, 16, dtype=torch.complex64), 64).any()
