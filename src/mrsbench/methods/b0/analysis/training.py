"""Training of the analysis CNN on a mix of sources, after its generator if that is needed."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from pydantic import PositiveInt
from torch import Tensor
from torch.nn.functional import mse_loss

from mrsbench.errors import InputError
from mrsbench.estimators.fit import Fit, FitSettings
from mrsbench.estimators.saved import load_model
from mrsbench.estimators.spectrum_mapping import normalised
from mrsbench.evaluation.assessment import Assessment
from mrsbench.io.models import MODEL_FILE
from mrsbench.methods.b0 import report
from mrsbench.methods.b0.analysis.comparisons import SiteErrors, errors, errors_of
from mrsbench.methods.b0.analysis.estimator import AnalysisSettings, B0Analysis
from mrsbench.methods.b0.analysis.flask import Flask
from mrsbench.methods.b0.analysis.sources import Mix, Sources
from mrsbench.methods.b0.data import PairData, require_pairs
from mrsbench.methods.b0.generator.estimator import B0Generator
from mrsbench.methods.b0.generator.training import GeneratorMethod, GeneratorTraining
from mrsbench.methods.b0.variants import VariantTraining
from mrsbench.reports.pages import Section
from mrsbench.reports.run import Outcome
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.protocol import Task
from mrsbench.simulation.ranges import Positive
from mrsbench.training.data.base import SpectraData
from mrsbench.training.devices import accelerator_for
from mrsbench.training.method import Method, MethodSettings
from mrsbench.training.ranks import Termination


@dataclass(frozen=True)
class ComparedMix:
    mix: Mix
    paper_mse: Positive | None = None


@dataclass(frozen=True, kw_only=True)
class OwnGenerator(GeneratorTraining):
    name: str = B0Generator.kind
    accelerator: str
    epochs: PositiveInt
    epoch_size: PositiveInt | None
    batch_size: PositiveInt


@dataclass(frozen=True)
class AnalysisTraining(MethodSettings):
    """Generated spectra come from `generator_run`, or else from a `generator` trained first.

    `generated_residuals` adds noise and baselines to them, like those of the training pairs.
    """

    estimator: AnalysisSettings
    mix: Mix
    generator_run: Path | None
    generator: OwnGenerator
    compare: tuple[ComparedMix, ...]
    phantom: Flask | None
    generated_residuals: bool = False


class AnalysisMethod(VariantTraining[B0Analysis], Method[B0Analysis]):
    """Each model draws its batches from its own mix, as large as the data's batch of pairs."""

    settings_type = AnalysisTraining
    estimator_type = B0Analysis
    settings: AnalysisTraining

    def __init__(self, settings: AnalysisTraining, task: Task, seed: int) -> None:
        super().__init__(settings, task, seed)
        self._mixes = list(dict.fromkeys([settings.mix, *(each.mix for each in settings.compare)]))
        self.add_variants([settings.estimator] * (len(self._mixes) - 1))
        self.generator: B0Generator | None = None
        if any(mix.generated for mix in self._mixes):
            run = settings.generator_run
            new = settings.generator.estimator
            self.generator = _saved_generator(run, task) if run else B0Generator(task, new)
            self.generator.requires_grad_(False)
        self._sets: list[tuple[Tensor, Tensor]] = []

    def prepare(self, data: Any) -> None:
        super().prepare(data)
        self._phantom_scans(data)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if self.generator is not None and not (self.from_scratch or self.settings.generator_run):
            raise InputError(
                "init_from brings no generator; add model.generator_run=RUN_DIR/generator"
            )

    def on_train_start(self) -> None:
        # Only now has a resumed run got its generator back.
        if self.generator is not None and not self.generator.is_trained:
            self._train_generator(self.generator)
        sources = Sources(self.data, self.generator, self.seed, self.settings.generated_residuals)
        self._sets = []
        for model, mix in zip(self.models, self._mixes, strict=True):
            spectra, concentrations_mm = (tensor.to(self.device) for tensor in sources(mix))
            inputs, norm = normalised(spectra)
            targets = concentrations_mm @ model.spectra / norm
            if self.from_scratch:
                model.input_scaler.fit(inputs)
                model.target_scaler.fit(targets)
            self._sets.append((model.input_scaler(inputs), model.target_scaler(targets)))

    def training_losses(self, batch: Batch) -> list[Tensor]:
        # One draw serves all models, so that none depends on who else takes part.
        places = torch.rand(len(batch), dtype=torch.float64)
        losses = []
        for model, (inputs, targets) in zip(self.models, self._sets, strict=True):
            rows = (places * len(inputs)).long().to(self.device, non_blocking=True)
            losses.append(mse_loss(model.net(inputs[rows]).float(), targets[rows]))
        return losses

    def validation_loss(self, model: B0Analysis, batch: Batch) -> Tensor:
        metabolites = model.predict(batch.fid).curves["metabolites"]
        return model.spectrum_mse(metabolites, batch.concentrations_mm)

    def finish(self, data: SpectraData) -> None:
        self.estimator.fit_residuals(data.held_out("validation"))

    def conclude(self, data: SpectraData, folder: Path, config: str) -> Outcome:
        self.keep_best()
        if self.generator is not None and not self.settings.generator_run:
            self.generator.save(folder / "generator" / MODEL_FILE)
        return super().conclude(data, folder, config)

    def report_sections(
        self, assessment: Assessment, data: SpectraData, folder: Path
    ) -> Sequence[Section]:
        data = require_pairs(data, self.settings.name)
        note = report.FITTED if data.measured else report.STAND_INS
        print(note)
        text = f"Trained on {self.settings.mix.label} spectra, and tested on other subjects' pairs."
        sections = [Section("Training data", text, [note])]
        if self.settings.compare:
            sections.append(self._comparison(data, folder))
        if flask := self.settings.phantom:
            methods = {self.settings.name: self.estimator, "fit": self._fit()}
            scans = self._phantom_scans(data).items()
            sites = {site: SiteErrors.of(methods, batch, flask.reported) for site, batch in scans}
            sections.append(report.phantom_section(folder, sites))
        return sections

    def _train_generator(self, generator: B0Generator) -> None:
        """The first rank trains it, and sends the others its weights."""
        weights: dict[str, Tensor] = {}
        if self.trainer.is_global_zero:
            trained = _trained_generator(self.settings.generator, self.data, self.seed)
            weights = trained.cpu().state_dict()
        generator.load_state_dict(self.trainer.strategy.broadcast(weights))

    def _comparison(self, data: PairData, folder: Path) -> Section:
        model, test = self.estimator, data.held_out("test")
        by_mix = dict(zip(self._mixes, self.models, strict=True))
        results = [
            (each.mix.label, errors_of(by_mix[each.mix], model, test), each.paper_mse)
            for each in self.settings.compare
        ]
        blind_mm = data.prior_mean_mm().expand(len(test), -1)
        results.append(("none: blind guess", errors(model, test, blind_mm), None))
        if not data.measured:
            results.append(("none: fit", errors_of(self._fit(), model, test), None))
        rows = [
            {"training data": label, **own, "paper_mse": paper} for label, own, paper in results
        ]
        text = (
            f"The reference is {data.train_size} pairs. Each net started from the same weights and "
            "took the same number of steps. mse is that of the metabolite spectrum, in units of "
            "its highest peak, and ratio_mse that of the ratios to tCr."
        )
        return report.comparison_section(folder, text, rows)

    def _fit(self) -> Fit:
        return Fit(self.estimator.task, FitSettings()).to(self.device)

    def _phantom_scans(self, data: PairData) -> dict[str, Batch]:
        flask = self.settings.phantom
        return {} if flask is None else flask.scans(data.task, data.settings.voxels.edge_mm)


def _trained_generator(settings: OwnGenerator, data: PairData, seed: int) -> B0Generator:
    """As `model=b0_generator` would train it, on one device."""
    print("Training the generator")
    data = copy.copy(data)
    sizes = {"batch_size": settings.batch_size, "epoch_size": settings.epoch_size}
    data.settings = replace(data.settings, **sizes)
    method = GeneratorMethod(settings, data.task, seed)
    method.prepare(data)
    trainer = lightning.Trainer(
        accelerator=accelerator_for(settings.accelerator),
        devices=1,
        plugins=[LightningEnvironment()],  # Alone, even within a cluster's job.
        callbacks=[Termination()],
        max_epochs=settings.epochs,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
        num_sanity_val_steps=0,
    )
    trainer.fit(method, datamodule=data)
    if not method.least_losses.isfinite().all():
        raise InputError("the generator diverged; lower model.generator.optimizer.learning_rate")
    method.keep_best()
    return method.estimator


def _saved_generator(run: Path, task: Task) -> B0Generator:
    generator = load_model(run.expanduser())
    if not isinstance(generator, B0Generator):
        raise InputError(f"{run} holds a {generator.kind}; give a run of model=b0_generator")
    theirs, ours = (
        (each.names, each.acquisition, each.protocol.window) for each in (generator.task, task)
    )
    if theirs != ours:
        raise InputError(
            f"{run} has other metabolites, another acquisition or another window than this data; "
            "give the data settings with which it was trained"
        )
    return generator
