"""The fit and the networks on poor spectra, made as those of the `independent` track are.

usage: MRSBENCH_TEST_DATA=... python scripts/poor_spectra.py snr
       MRSBENCH_TEST_DATA=... python scripts/poor_spectra.py ghosts [RUN_DIR]

  snr      draw docs/snr.png: the main error and the slopes over the SNR
  ghosts   the fit under ghosts: as they are, with its own echo, and after a run of model=ghost_net
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import mrsbench
from mrsbench.cli.config import compose, plain
from mrsbench.estimators.estimate import Estimate
from mrsbench.evaluation.leaderboard.independent import Sources, independent_track
from mrsbench.evaluation.leaderboard.standings import main_errors
from mrsbench.evaluation.leaderboard.tracks import Track
from mrsbench.evaluation.metrics import slope
from mrsbench.physics.resampling import resample
from mrsbench.quantification.models import ModelChoice
from mrsbench.quantification.quantifier import Quantifier
from mrsbench.schema import parse

SPECTRA = 120
# A few fits that go far astray weigh much under ghosts, so their mean needs more spectra.
GHOST_SPECTRA = 512
SNRS = (5, 10, 20, 40, 80)
METHODS = {"the default method": "hybrid", "--model posterior": "posterior"}
SLOPES = {"tNAA": "-", "Glx": "--", "Gln": ":"}


def over_snr(sources: Sources) -> None:
    choices = {label: ModelChoice(name, built_in=True) for label, name in METHODS.items()}
    found: dict[str, list[list[float]]] = {label: [] for label in METHODS}
    for snr in SNRS:
        ranges = replace(sources.ranges, snr=(snr, snr))
        track = independent_track(replace(sources, ranges=ranges), SPECTRA)
        for label, choice in choices.items():
            estimate = track.quantified(choice.for_scan)
            ratios = estimate.select(list(SLOPES)).ratios.value
            given = ratios.isfinite().all(1)
            slopes = slope(ratios[given], track.truth.select(list(SLOPES)).ratios[given])
            error = main_errors(estimate, track.truth)[given].mean()
            found[label].append([float(error), *slopes.tolist()])
            shown = ", ".join(f"{value:.2f}" for value in found[label][-1])
            print(f"SNR {snr}, {label}: {int(given.sum())} answers; main error and slopes {shown}")

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for number, (label, rows) in enumerate(found.items()):
        errors, *slopes = zip(*rows, strict=True)
        left.plot(SNRS, errors, "o-", color=f"C{number}", label=label)
        for style, values in zip(SLOPES.values(), slopes, strict=True):
            right.plot(SNRS, values, style, color=f"C{number}")
    for name, style in SLOPES.items():
        right.plot([], style, color="grey", label=name)
    for axes, title in (
        (left, "Main error of the answers, %"),
        (right, "Slope on the truth"),
    ):
        axes.set(xscale="log", xlabel="SNR", ylabel=title, ylim=(0, None))
        axes.set_xticks(SNRS, map(str, SNRS))
        axes.minorticks_off()
        axes.legend(frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "snr.png", dpi=100)


def under_ghosts(sources: Sources, run: str | None = None) -> None:
    ways = {"as they are": plain_fit, "with the fit's own echo": with_echo}
    if run:
        network = mrsbench.load_estimator(run)

        @torch.no_grad()
        def after_network(quantifier: Quantifier, fid: Tensor) -> Estimate:
            ours, theirs = quantifier.acquisition, network.task.acquisition
            ghost = resample(network(resample(fid, ours, theirs)), theirs, ours)
            return plain_fit(quantifier, fid - ghost)

        ways["after the network"] = after_network
    for name in "independent", "independent_ghosts":
        track = independent_track(sources, GHOST_SPECTRA, track_name=name)
        for label, way in ways.items():
            print(f"{name}, {label}: main error {main_error(track, way):.2f}%", flush=True)


def plain_fit(quantifier: Quantifier, fid: Tensor) -> Estimate:
    fits = quantifier.cascade.finish(fid, quantifier.fitter(fid))
    return quantifier.scaled(fits, None).estimate


def with_echo(quantifier: Quantifier, fid: Tensor) -> Estimate:
    return quantifier.fit(fid).estimate


def main_error(track: Track, way: Callable[[Quantifier, Tensor], Estimate]) -> float:
    """Of the fit's own answers, also where `quantify` would withhold them.

    A spectrum counts for at most 100%, as one with a tCr near zero would outweigh all others.
    """
    estimates = []
    for _, (first, *others) in groupby(track.spectra, key=lambda part: id(part.basis)):
        quantifier = Quantifier(first.basis, macromolecules=first.macromolecules)
        estimates.append(way(quantifier, torch.cat([part.fid for part in (first, *others)])))
    estimate = Estimate.join([each.select(estimates[0].names) for each in estimates])
    return float(main_errors(estimate, track.truth).clamp(max=100).mean())


if __name__ == "__main__":
    part, *runs = sys.argv[1:] or [""]
    if (part, len(runs)) not in (("snr", 0), ("ghosts", 0), ("ghosts", 1)):
        sys.exit(__doc__)
    torch.set_num_threads(1)
    stated = parse(Sources, plain(compose("benchmark", []))["independent"], "independent")
    over_snr(stated) if part == "snr" else under_ghosts(stated, *runs)
