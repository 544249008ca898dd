"""What makes `posterior` hold on spectra that are not ours.

usage: MRSBENCH_TEST_DATA=... python scripts/posterior_ablation.py [simulation] [adaptation]

  simulation  short trainings, each of which adds one part of `clinical3t` to the one before
  adaptation  the shipped network, adapted in several ways to half of the scans

The scans are practice spectra of the `independent` track, whose truth is used only for scoring.
"""

import copy
import itertools
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

import mrsbench
from mrsbench.cli.config import build, compose, plain
from mrsbench.estimators.estimate import Estimate
from mrsbench.evaluation.leaderboard.independent import Sources, independent_track
from mrsbench.evaluation.leaderboard.standings import main_errors
from mrsbench.evaluation.leaderboard.tracks import Track
from mrsbench.fitting.cascade import to_convergence
from mrsbench.methods.posterior.training import PosteriorMethod, PosteriorMethodSettings
from mrsbench.quantification.quantifier import Quantifier
from mrsbench.schema import parse
from mrsbench.simulation.protocol import Task
from mrsbench.simulation.ranges import seeded
from mrsbench.simulation.simulator import Simulator
from mrsbench.training.data.nuisances import Nuisances
from mrsbench.training.data.simulated import SimulatedData

Loss = Callable[..., Tensor]

SPECTRA, BATCH = 192, 128
# The number of steps, and the highest learning rate.
FROM_SCRATCH, ADAPTING = (768, 3e-3), (300, 5e-4)
HEADING = f"{'Main error, %':28}{'adapted to':>12}{'others':>12}"


@dataclass(frozen=True)
class Scans:
    """What the fit makes of the scans, on the network's grid and in the order of its names.

    Attributes:
        fid: [scan, time], as the network gets it.
        amounts, covariance: The fit's answer.
        nuisances: All else that it found.
        own: [scan], true for the half that a network may adapt to.
    """

    track: Track
    fid: Tensor
    amounts: Tensor
    covariance: Tensor
    nuisances: Nuisances
    own: Tensor

    def show(self, name: str, estimate: Estimate) -> None:
        errors = main_errors(estimate, self.track.truth)
        own, others = errors[self.own].mean(), errors[~self.own].mean()
        print(f"{name:28}{own:12.2f}{others:12.2f}", flush=True)


@torch.no_grad()
def fitted_scans(track: Track, task: Task) -> Scans:
    own = torch.randperm(SPECTRA, generator=seeded("halves", 0)) < SPECTRA // 2
    quantifiers = {part.case: part.basis for part in track.spectra}
    quantifiers = {case: Quantifier(basis) for case, basis in quantifiers.items()}
    sizes, parts, nuisances = [len(part.fid) for part in track.spectra], [], []
    for part, lends in zip(track.spectra, own.split(sizes), strict=True):
        quantifier = quantifiers[part.case]
        fitted, model = quantifier.fit(part.fid), quantifier.fitter.model
        order = [model.metabolites.index(name) for name in task.names]
        amounts, covariance = quantifier.fitter.concentrations(fitted.state)
        fid = quantifier.for_network(fitted, task)
        parts.append((fid, amounts[:, order].float(), covariance[:, order][..., order].float()))
        if lends.any():
            nuisances.append(Nuisances.of(model, fitted, task, lends))
    return Scans(track, *map(torch.cat, zip(*parts, strict=True)), Nuisances.join(nuisances), own)


class Adaptations:
    """Each way is a loss that is added to that of a simulated batch."""

    def __init__(self, scans: Scans, task: Task) -> None:
        self.scans, self.simulator = scans, Simulator(task)
        self.generator = seeded("adaptation", 0)

    def with_simulation(self, way: Loss) -> Loss:
        return lambda method: (self.more_simulation(method) + way(method)) / 2

    def more_simulation(self, method: PosteriorMethod) -> Tensor:
        return method.loss(self.simulator(BATCH, self.generator))

    def physics_residual(self, method: PosteriorMethod) -> Tensor:
        """The residual that the network's amounts leave once all else has been fitted.

        About the fit's optimum that is their squared distance from it, in its covariance.
        """
        scans, rows = self.scans, self.scans.own
        error = method.estimator.distribution(scans.fid[rows])[0] - scans.amounts[rows]
        excess = (error * torch.linalg.solve(scans.covariance[rows], error)).mean(1)
        return excess.log1p().mean() / 2

    def nuisances_from_fits(self, method: PosteriorMethod) -> Tensor:
        """New amounts and new noise, with a scan's line shape, macromolecules and baseline."""
        amounts = self.simulator.draw(BATCH, self.generator).concentrations_mm
        return method.loss(self.scans.nuisances.batch(amounts, self.generator))


def trained(method: PosteriorMethod, loss: Loss, steps: int, rate: float) -> PosteriorMethod:
    optimizer = torch.optim.AdamW(method.parameters(), rate)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, rate, steps, pct_start=0.05, cycle_momentum=False
    )
    for _ in range(steps):
        optimizer.zero_grad()
        loss(method).backward()
        torch.nn.utils.clip_grad_norm_(method.parameters(), 2)
        optimizer.step()
        schedule.step()
    return method


def untrained(overrides: Sequence[str]) -> tuple[PosteriorMethod, SimulatedData]:
    config = compose("train", ["model=posterior", "data=clinical3t", *overrides])
    data, keys = build(config.data, "data", 0), plain(config.model)
    del keys["_target_"]
    torch.manual_seed(0)
    return PosteriorMethod(parse(PosteriorMethodSettings, keys, "model"), data.task, 0), data


def simulation(scans: Scans) -> None:
    narrow = plain(compose("train", ["data=invivo3t"]).data.protocol.concentrations_mm)
    variation = ("basis", "spin_systems", "macromolecules", "moieties", "line_shape", "ringing")
    variation += ("inositol_h2_loss",)
    # Each part, with the keys that switch it off.
    parts = {
        "shaped pulses, 6 sequences": ["pulses=ideal", "other_sequences=[]"],
        "measured macromolecules": ["macromolecules.table=invivo_3t"],
        "what the fit may adjust": [f"variation.{kind}=[0,0]" for kind in variation],
        "wide concentrations": [f"concentrations_mm.{n}={mm}" for n, mm in narrow.items()],
    }
    switches = [[f"data.protocol.{key}" for key in keys] for keys in parts.values()]
    switches.append(["model.sum_weight=0"])
    for stage, name in enumerate(["none", *parts, "sums in the loss"]):
        method, data = untrained([key for keys in switches[stage:] for key in keys])
        method.prepare(data)
        batches = map(data.train_batch, itertools.count())
        trained(method, lambda own, b=batches: own.loss(next(b)), *FROM_SCRATCH)
        scans.show(name, method.estimator.estimate(scans.fid))
    method, data = untrained([])
    method.prepare(data)
    ways = Adaptations(scans, data.task)
    trained(method, ways.with_simulation(ways.nuisances_from_fits), *FROM_SCRATCH)
    scans.show("nuisances from fits", method.estimator.estimate(scans.fid))


def adaptation(scans: Scans) -> None:
    method, data = untrained([])
    method.estimator = mrsbench.load_estimator("posterior")
    ways = Adaptations(scans, data.task)
    scans.show("the fit", scans.track.quantified(lambda _: to_convergence))
    scans.show("as shipped", method.estimator.estimate(scans.fid))
    for way in ways.more_simulation, ways.physics_residual, ways.nuisances_from_fits:
        adapted = trained(copy.deepcopy(method), ways.with_simulation(way), *ADAPTING)
        scans.show(way.__name__.replace("_", " "), adapted.estimator.estimate(scans.fid))


if __name__ == "__main__":
    sources = parse(Sources, plain(compose("benchmark", []))["independent"], "independent")
    practice = independent_track(sources, SPECTRA, split="validation")
    fits = fitted_scans(practice, mrsbench.load_estimator("posterior").task)
    studies = {study.__name__: study for study in (simulation, adaptation)}
    for chosen in sys.argv[1:] or studies:
        print(HEADING)
        studies[chosen](fits)
