"""The information limit: the posterior mean, whose squared error no method can beat on average."""

from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from mrsbench.estimators.estimate import Estimate, Interval, ratios_to_reference
from mrsbench.fitting.exact_posterior import ExactPosterior
from mrsbench.fitting.hamiltonian import split_r_hat
from mrsbench.physics.metabolites import with_sums
from mrsbench.simulation.protocol import Protocol, Task, Variation
from mrsbench.simulation.ranges import seeded
from mrsbench.simulation.simulator import Simulator

SPECTRA_AT_ONCE = 64


@dataclass(frozen=True)
class Limit:
    """`r_hat` is [spectrum, metabolite]. Intervals are the central 95% of the posterior."""

    estimate: Estimate
    r_hat: Tensor


def information_limit(task: Task, fid: Tensor, draws: int = 250) -> Limit:
    """For FIDs that `task` simulated, with its artefacts switched off."""
    simulator = Simulator(task, fid.device)
    parts = [
        ExactPosterior(simulator, few).sample(draws, seeded("limit", index, device=fid.device))
        for index, few in enumerate(fid.split(SPECTRA_AT_ONCE))
    ]
    samples = torch.cat(parts, dim=2).cpu()
    names, summing = with_sums(task.names)
    values = samples.flatten(0, 1) @ summing
    estimate = Estimate(names, _summary(values), _summary(ratios_to_reference(names, values)))
    return Limit(estimate, split_r_hat(samples))


def without_artefacts(protocol: Protocol) -> Protocol:
    """With no artefacts, no `variation` and one sequence.

    Those only take information away, so this protocol's limit also bounds the original.
    """
    artefacts = protocol.artefacts
    off = {f.name: replace(getattr(artefacts, f.name), probability=0) for f in fields(artefacts)}
    plain = replace(protocol, variation=Variation(), other_sequences=())
    return replace(plain, artefacts=replace(artefacts, **off))


def _summary(samples: Tensor) -> Interval:
    ordered = samples.sort(0).values
    tail = int(0.025 * len(samples))
    return Interval(samples.mean(0), ordered[tail], ordered[-1 - tail])
