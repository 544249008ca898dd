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
from dataclasses import dataclass, replace

import torch
from torch import Tensor

import mrsbench
from mrsbench.cli.config import build, compose, plain
from mrsbench.estimators.estimate import Estimate
from mrsbench.evaluation.leaderboard.independent import Sources, independent_track
from mrsbench.evaluation.leaderboard.standings import main_errors
from mrsbench.evaluation.leaderboard.tracks import Track
from mrsbench.methods.posterior.training import PosteriorMethod, PosteriorMethodSettings
from mrsbench.physics.measures import noise_sd
from mrsbench.physics.resampling import resample
from mrsbench.physics.signal import mix, shaped_elements, shaped_variations
from mrsbench.quantification.spectra import Quantifier
from mrsbench.schema import parse
from mrsbench.simulation.protocol import Task
from mrsbench.simulation.ranges import seeded
from mrsbench.simulation.simulator import Simulator, add_noise
from mrsbench.training.data.simulated import SimulatedData

Loss = Callable[..., Tensor]

SPECTRA, BATCH = 192, 128
# The number of steps, and the highest learning rate.
FROM_SCRATCH, ADAPTING = (768, 3e-3), (300, 5e-4)
# What the fit takes off a scan before a network sees it.
CORRECTED = ("shift_hz", "distortion_phase", "ripple")


@dataclass(frozen=True)
class Scans:
    """What the fit makes of the scans, on the network's grid and in the order of its names.

    Attributes:
        fid: [scan, time], as the network gets it.
        metabolites: [scan, metabolite, time], each at 1 mM in the scan's own line shape.
        rest: [scan, time], the fitted macromolecules, baseline and lipids.
        noise: [scan], the noise SD of the spectrum.
        amounts, covariance: The fit's answer.
    """

    fid: Tensor
    metabolites: Tensor
    rest: Tensor
    noise: Tensor
    amounts: Tensor
    covariance: Tensor


@torch.no_grad()
def fitted_scans(track: Track, task: Task) -> Scans:
    parts, quantifiers = [], {}
    for part in track.spectra:
        if part.case not in quantifiers:
            quantifiers[part.case] = Quantifier(part.basis)
        quantifier = quantifiers[part.case]
        fitted, model = quantifier.fitted(part.fid), quantifier.fitter.model
        x, time_s = fitted.state.parameters.clone(), model.acquisition.time_s()
        for name in CORRECTED:
            model.part(x, name).zero_()
        signal, count = model.signal(x, time_s), len(model.metabolites)
        elements = shaped_elements(model.fids, time_s, signal)
        elements[:, :count] += shaped_variations(model.variations, time_s, signal)
        rest = (signal.amplitudes[..., None] * elements)[:, count:].sum(1)
        rest += mix(x[:, : len(model.background_fids)], model.background_fids)
        order = [model.metabolites.index(name) for name in task.names]
        amounts, covariance = quantifier.fitter.concentrations(fitted.state)
        fid = quantifier.for_network(fitted.fid, fitted.state, task)
        grids = model.acquisition, task.acquisition
        parts.append(
            (
                fid,
                resample(elements[:, order], *grids),
                resample(rest * fitted.state.unit[:, None], *grids),
                noise_sd(fid, task.acquisition),
                amounts[:, order].float(),
                covariance[:, order][..., order].float(),
            )
        )
    return Scans(*map(torch.cat, zip(*parts, strict=True)))


class Adaptations:
    """Each way is a loss that is added to that of a simulated batch."""

    def __init__(self, scans: Scans, rows: Tensor, task: Task) -> None:
        self.scans, self.rows, self.simulator = scans, rows, Simulator(task)
        self.generator = seeded("adaptation", 0)

    def more_simulation(self, method: PosteriorMethod) -> Tensor:
        return method.loss(self.simulator(BATCH, self.generator))

    def physics_residual(self, method: PosteriorMethod) -> Tensor:
        """The residual that the network's amounts leave once all else has been fitted.

        About the fit's optimum that is their squared distance from it, in its covariance.
        """
        scans, rows = self.scans, self.rows
        error = method.estimator.distribution(scans.fid[rows])[0] - scans.amounts[rows]
        excess = (error * torch.linalg.solve(scans.covariance[rows], error)).mean(1)
        return excess.log1p().mean() / 2

    def nuisances_from_fits(self, method: PosteriorMethod) -> Tensor:
        """New amounts and new noise, with a scan's line shape, macromolecules and baseline."""
        scans, batch = self.scans, self.simulator(BATCH, self.generator)
        rows = self.rows[torch.randint(len(self.rows), (BATCH,), generator=self.generator)]
        amounts = batch.concentrations_mm
        size = (amounts.sum(1) / scans.amounts[rows].sum(1))[:, None]
        fid = (amounts[:, None].cfloat() @ scans.metabolites[rows])[:, 0] + size * scans.rest[rows]
        fid = add_noise(fid, size[:, 0] * scans.noise[rows], self.generator)
        return method.loss(replace(batch, fid=fid))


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
    data, keys = build(config.data, "data", 0), plain(config)["model"]
    del keys["_target_"]
    torch.manual_seed(0)
    return PosteriorMethod(parse(PosteriorMethodSettings, keys, "model"), data.task, 0), data


def simulation(track: Track, scans: Scans) -> None:
    narrow = plain(compose("train", ["data=invivo3t"]))["data"]["protocol"]["concentrations_mm"]
    variation = ("basis", "spin_systems", "macromolecules", "moieties", "line_shape", "ringing")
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
        errors = main_errors(method.estimator.estimate(scans.fid), track.truth)
        print(f"{name:28}{errors.mean():6.2f}", flush=True)


def adaptation(track: Track, scans: Scans) -> None:
    method, data = untrained([])
    method.estimator = mrsbench.load_estimator("posterior")
    halves = torch.randperm(SPECTRA, generator=seeded("halves", 0)).chunk(2)
    ways = Adaptations(scans, halves[0], data.task)

    def show(name: str, estimate: Estimate) -> None:
        errors = main_errors(estimate, track.truth)
        print(f"{name:22}", *(f"{errors[half].mean():12.2f}" for half in halves), flush=True)

    print(f"{'Main error, %':22} {'adapted to':>12} {'others':>12}")
    show("the fit", track.quantified(lambda _: None))
    show("as shipped", method.estimator.estimate(scans.fid))
    for way in ways.more_simulation, ways.physics_residual, ways.nuisances_from_fits:
        adapted = trained(
            copy.deepcopy(method), lambda own, w=way: ways.more_simulation(own) + w(own), *ADAPTING
        )
        show(way.__name__.replace("_", " "), adapted.estimator.estimate(scans.fid))


if __name__ == "__main__":
    sources = parse(Sources, plain(compose("benchmark", []))["independent"], "independent")
    practice = independent_track(sources, SPECTRA, split="validation")
    fits = fitted_scans(practice, mrsbench.load_estimator("posterior").task)
    studies = {study.__name__: study for study in (simulation, adaptation)}
    for chosen in sys.argv[1:] or studies:
        studies[chosen](practice, fits)
