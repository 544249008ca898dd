import pytest
import torch

from mrsbench.nets.unet import UNet, UNetLayout


@pytest.mark.parametrize("points", [64, 101])
@pytest.mark.parametrize("stride", [1, 8])
def test_any_length_comes_back_and_every_weight_is_used(points, stride):
    torch.manual_seed(0)
    net = UNet(2, 3, points, UNetLayout(((4, 8), (8, 16)), stride, convolutions=2))
    output = net(torch.randn(5, 2, points))
    assert output.shape == (5, 3, points)
    output.square().sum().backward()
    assert all(weight.grad.any() for weight in net.parameters())


def test_each_output_point_lies_near_the_inputs_that_it_depends_on():
    torch.manual_seed(0)
    net = UNet(1, 2, 512, UNetLayout(((8, 8),), stem_stride=4)).eval()
    signal = torch.zeros(2, 1, 512)
    signal[1, 0, 300] = 10
    plain, changed = net(signal)
    moved = ((changed - plain).abs() > 1e-6).nonzero()
    assert set(moved[:, 0].tolist()) == {0, 1}
    assert (moved[:, 1] - 300).abs().max() < 32
