import pytest
import torch

from mrsbench.evaluation.limit import information_limit
from mrsbench.fitting.hamiltonian import Chains, split_r_hat
from mrsbench.schema import changed
from mrsbench.simulation.protocol import Task
from mrsbench.simulation.ranges import seeded
from mrsbench.simulation.simulator import Simulator


def test_the_chains_sample_a_known_distribution():
    """The log of a Gamma(3) variable, whose exponential has mean and variance 3."""
    start, root = torch.full((200, 1), 3.0), torch.ones(200, 1, 1)
    chains = Chains(lambda x: (x.exp() - 3 * x).sum(1), start, root, seeded("chains", 0))
    chains.run(20, adapt=True)
    samples = chains.run(60).exp()
    assert (samples.mean(), samples.var()) == pytest.approx((3, 3), rel=0.06)
    assert split_r_hat(samples) < 1.03


def test_r_hat_tells_of_chains_that_disagree_or_drift():
    samples = torch.randn(200, 2, generator=seeded("r", 0))
    assert split_r_hat(samples) < 1.02
    assert split_r_hat(samples + torch.tensor([0, 2])) > 1.3
    assert split_r_hat(samples + torch.linspace(0, 4, 200)[:, None]) > 1.3


def test_the_posterior_covers_the_truth_and_beats_the_prior(data_of):
    whole = data_of("human3t").task
    protocol = changed(whole.protocol, {"linewidth_hz": [18, 20]}, "protocol")
    task = Task(protocol, whole.basis)
    batch = Simulator(task).fixed_set(12, "validation", 0)
    limit = information_limit(task, batch.fid, draws=50)
    found = limit.estimate.select(task.names).concentrations
    assert 0.86 < found.covers(batch.concentrations_mm).float().mean() < 0.99
    assert limit.r_hat.median() < 1.05
    naa = task.names.index("NAA")
    assert (found.value - batch.concentrations_mm)[:, naa].std() < 0.55 * 9.5 / 12**0.5
