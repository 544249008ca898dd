import numpy as np
import pywt
import torch

from mrsbench.methods.superfit.coiflet import CoifletDecoder


def test_a_node_draws_the_coif5_scaling_function():
    scaling, _, position = pywt.Wavelet("coif5").wavefun(level=6)
    curve = CoifletDecoder(32, 1024).curves[16].numpy()
    # 32 nodes over 2048 points lie 64 apart.
    offsets = (np.arange(1024) - curve.argmax()) / 64
    expected = np.interp(position[scaling.argmax()] + offsets, position, scaling)
    np.testing.assert_allclose(curve, expected, atol=1e-5)


def test_equal_nodes_give_a_level_baseline_with_no_edge_effect():
    baseline = CoifletDecoder(32, 256, detail_gain=0.3)(torch.ones(1, 32))
    torch.testing.assert_close(baseline, torch.ones(1, 256), atol=5e-3, rtol=0)


def test_the_gain_scales_the_detail_and_keeps_the_coarse_part():
    heights = torch.randn(4, 32, generator=torch.Generator().manual_seed(0))
    plain, damped = CoifletDecoder(32, 256), CoifletDecoder(32, 256, detail_gain=0.3)
    detail = plain.detail(plain(heights))
    assert detail.std() > 0.3
    torch.testing.assert_close(damped(heights), plain(heights) - 0.7 * detail)
