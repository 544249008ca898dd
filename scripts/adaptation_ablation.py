"""Whether the shipped `posterior` gains from unlabelled scans.

usage: MRSBENCH_TEST_DATA=... python scripts/adaptation_ablation.py

The scans are practice spectra of the `independent` track, whose truth is used only for scoring.
The network is adapted to half of them in each way, and scored on that half and on the other.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

import mrsbench
from mrsbench.cli.config import compose, plain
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

SPECTRA, STEPS, BATCH, LEARNING_RATE = 192, 300, 128, 5e-4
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

    def adapted(
        self, method: PosteriorMethod, loss: Callable[[PosteriorMethod], Tensor]
    ) -> PosteriorMethod:
        method = copy.deepcopy(method)
        optimizer = torch.optim.AdamW(method.parameters(), LEARNING_RATE)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
        for _ in range(STEPS):
            optimizer.zero_grad()
            (self.more_simulation(method) + loss(method)).backward()
            torch.nn.utils.clip_grad_norm_(method.parameters(), 2)
            optimizer.step()
            schedule.step()
        return method


def main() -> None:
    sources = parse(Sources, plain(compose("benchmark", []))["independent"], "independent")
    track = independent_track(sources, SPECTRA, split="validation")
    shipped = mrsbench.load_estimator("posterior")
    keys = plain(compose("train", ["model=posterior", "data=clinical3t"]))["model"]
    del keys["_target_"]
    method = PosteriorMethod(parse(PosteriorMethodSettings, keys, "model"), shipped.task, 0)
    method.estimator = shipped
    scans = fitted_scans(track, shipped.task)
    halves = torch.randperm(SPECTRA, generator=seeded("halves", 0)).chunk(2)
    ways = Adaptations(scans, halves[0], shipped.task)

    def show(name: str, errors: Tensor) -> None:
        print(f"{name:22}", *(f"{errors[half].mean():12.2f}" for half in halves), flush=True)

    print(f"{'Main error, %':22} {'adapted to':>12} {'others':>12}")
    show("the fit", main_errors(track.quantified(lambda _: None), track.truth))
    show("as shipped", main_errors(shipped.estimate(scans.fid), track.truth))
    for way in ways.more_simulation, ways.physics_residual, ways.nuisances_from_fits:
        estimate = ways.adapted(method, way).estimator.estimate(scans.fid)
        show(way.__name__.replace("_", " "), main_errors(estimate, track.truth))


if __name__ == "__main__":
    main()
