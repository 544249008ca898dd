"""Training of the amortised posterior."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mrsbench.methods.posterior.estimator import Posterior, PosteriorSettings
from mrsbench.nets.precision import full_precision
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.ranges import seeded
from mrsbench.simulation.simulator import Simulator
from mrsbench.training.data.base import SpectraData
from mrsbench.training.method import Method, MethodSettings

_CLEAN_SPECTRA = 4096
_CLEAN_SNR_GAIN = 1e3
_LIKELIHOOD_WEIGHT = 0.1


@dataclass(frozen=True)
class PosteriorMethodSettings(MethodSettings):
    estimator: PosteriorSettings


class PosteriorMethod(Method[Posterior]):
    settings_type = PosteriorMethodSettings
    estimator_type = Posterior

    def prepare(self, data: SpectraData) -> None:
        simulator, generator = Simulator(data.task), seeded("components", self.seed)
        draw = simulator.draw(
            min(_CLEAN_SPECTRA, data.settings.epoch_size or _CLEAN_SPECTRA), generator
        )
        clean = simulator.realise(replace(draw, snr=draw.snr * _CLEAN_SNR_GAIN), generator)
        self.estimator.fit_scales(clean)

    def loss(self, batch: Batch) -> Tensor:
        """The log of each metabolite's RMSE fits the mean, and the likelihood the covariance.

        Each metabolite thus counts by its relative gain, however well it is already known. Where
        the SNR spans decades, each spectrum does too: its squared error is divided by its predicted
        SD. A weight that follows from the spectrum alone leaves the posterior mean the optimum.
        """
        mean, root = self.estimator.distribution(batch.fid)
        with full_precision(batch.fid):
            error = mean - batch.concentrations_mm
            squares = error.square()
            if self.estimator.task.protocol.snr.log_uniform:
                weights = 1 / root.detach().norm(dim=2)
                squares = squares * weights / weights.mean(0)
            accuracy = (squares.mean(0) + 1e-8).log().mean() / 2
            # An odd spectrum can get SDs too far apart for single precision.
            factor = torch.linalg.cholesky_ex(root.double() @ root.double().mT).L.float()
            whitened = torch.linalg.solve_triangular(factor, error.detach()[..., None], upper=False)
            surprise = whitened.square().mean() / 2 + factor.diagonal(dim1=1, dim2=2).log().mean()
        return accuracy + _LIKELIHOOD_WEIGHT * surprise
