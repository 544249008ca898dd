"""The Bayesian CNN of Lee's thesis, chapter 4."""

from dataclasses import dataclass

import torch
from pydantic import PositiveInt
from torch import Tensor

from mrsbench.estimators.estimate import Estimate
from mrsbench.estimators.spectrum_mapping import SpectrumMapping
from mrsbench.methods.lee.bcnn.dropout import sampling
from mrsbench.methods.lee.bcnn.net import BayesianResNet, BayesianResNetLayout
from mrsbench.methods.lee.bcnn.uncertainty import metabolite_variances
from mrsbench.nets.scaler import Scaling
from mrsbench.physics.metabolites import with_sums
from mrsbench.simulation.protocol import Task

UNCERTAINTY_SOURCES = ("total", "aleatoric", "epistemic")
UNCERTAINTY_SDS = 2


@dataclass(frozen=True)
class BcnnSettings:
    net: BayesianResNetLayout
    mc_samples: PositiveInt
    input_scaling: Scaling
    target_scaling: Scaling


class Bcnn(SpectrumMapping):
    """Adds the curves `aleatoric_sd`, `epistemic_sd` and `total_sd` (equation 4.6).

    The detail `percent_uncertainty` is two SDs of each concentration, in percent of its size; see
    `uncertainty`. Intervals are calibrated, and so start from a simpler figure: the concentration
    that the SD spectrum would amount to under a metabolite's own peaks.
    """

    kind = "bcnn"
    settings_type = BcnnSettings
    summing: Tensor  # [metabolite, name]

    def __init__(self, task: Task, settings: BcnnSettings) -> None:
        super().__init__(task, settings, settings.input_scaling, settings.target_scaling)
        self.net = BayesianResNet(self.spectra.shape[1], settings.net)
        self.register_buffer("summing", with_sums(task.names)[1], persistent=False)

    def predict(self, fid: Tensor) -> Estimate:
        inputs, norm = self.inputs(fid)
        with sampling(self.net, seed=0):
            draws = [self.net(inputs) for _ in range(self.settings.mc_samples)]
        means, log_variances = map(torch.stack, zip(*draws, strict=True))
        mean = means.mean(0)
        epistemic = (means - mean).square().mean(0)
        aleatoric = log_variances.exp().mean(0)
        variances = aleatoric + epistemic, aleatoric, epistemic
        curves = {
            f"{source}_sd": variance.sqrt() * self.target_scaler.scale * norm
            for source, variance in zip(UNCERTAINTY_SOURCES, variances, strict=True)
        }
        curves["metabolites"] = self.target_scaler.restore(mean) * norm

        concentrations = curves["metabolites"] @ self.regression
        sd = curves["total_sd"] @ self.spectra.abs().T / self.spectra.square().sum(1)
        # Without the norm, whose square could leave the range of the numbers.
        variance = metabolite_variances((curves["total_sd"] / norm).square(), self.spectra)
        uncertainty = UNCERTAINTY_SDS * (variance @ self.summing).sqrt() * norm
        details = {"percent_uncertainty": 100 * uncertainty / (concentrations @ self.summing).abs()}
        covariance = torch.diag_embed(sd.square())
        return Estimate.from_covariance(
            self.task.names, concentrations, covariance, curves, details
        )
