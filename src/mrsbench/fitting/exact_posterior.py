"""The posterior of a spectrum under the very protocol that simulated it.

A position q has one standard normal number for each uniform draw of the simulator. With the clean
FID s(q), its noise SD sigma(q) and N complex samples y, the negative log posterior is

    U(q) = |y - s(q)|^2 / (2 sigma(q)^2) + 2 N log sigma(q) + |q|^2 / 2

Each chain starts at the best of some draws from the prior, descends to the mode, and then samples
by Hamiltonian Monte Carlo with the inverse Fisher information as its metric.
"""

import math

import torch
from torch import Generator, Tensor

from mrsbench.fitting.band import as_real
from mrsbench.fitting.hamiltonian import Chains
from mrsbench.simulation.simulator import Draw, Simulator

CHAINS = 2
_CANDIDATES = 64
_DESCENT_STEPS = 12
# The factors on the damping after a step that lowered the energy, and after one that did not.
_LESS_DAMPING, _MORE_DAMPING = 0.5, 8
# The step of the finite differences, in SDs of the prior.
_DIFFERENCE = 0.02
# More numbers than any protocol draws for a spectrum.
_MOST_DRAWN = 10_000
# Their finite differences fill the memory, so curvatures are computed for this many at a time.
_POSITIONS_AT_ONCE = 8
# After this many widths of the narrowest line, in time, under 0.2% of the signal is left.
_LIFETIME = 2.0


class ExactPosterior:
    """For FIDs [spectrum, time] that `simulator` made without artefacts.

    Prior and signal are the simulator's own. Neither the truth nor the noise level is given.
    """

    def __init__(self, simulator: Simulator, fid: Tensor) -> None:
        protocol = simulator.protocol
        self.simulator, self._all_points = simulator, fid.shape[1]
        lifetime = _LIFETIME * protocol.acquisition.bandwidth_hz / protocol.linewidth_hz[0]
        self._points = min(math.ceil(lifetime), self._all_points)
        fid = fid.repeat(CHAINS, 1)
        self._data = as_real(fid[:, : self._points])
        self._late_energy = as_real(fid[:, self._points :]).square().sum(1)
        self._size = self._place(fid.real.new_zeros(1, _MOST_DRAWN))[1]

    @torch.no_grad()
    def sample(self, draws: int, generator: Generator) -> Tensor:
        """Concentrations [draw, chain, spectrum, metabolite], from chains that start apart."""
        start = self._descend(self._best_candidate(generator))
        chains = Chains(self._energy, start, self._covariance_root([start]), generator)
        warm_up = max(draws // 5, 4)
        visited = chains.run(warm_up, adapt=True)[warm_up // 2 :]
        chains.root = self._covariance_root(list(visited[:: max(len(visited) // 4, 1)]))
        chains.run(warm_up, adapt=True)
        samples = [self._place(position)[0].concentrations_mm for position in chains.run(draws)]
        return torch.stack(samples).unflatten(1, (CHAINS, -1))

    def _place(self, position: Tensor) -> tuple[Draw, int]:
        """The draw at `position`, and how many of its columns that took."""
        shares, used = torch.special.ndtr(position), 0

        def pick(bounds: tuple[float, float], *shape: int) -> Tensor:
            nonlocal used
            used += (count := math.prod(shape))
            share = shares[:, used - count : used].reshape(-1, *shape)
            return bounds[0] + (bounds[1] - bounds[0]) * share

        return self.simulator.place(pick), used

    def _predict(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The clean FID as real numbers, and the noise SD of each."""
        simulator, draw = self.simulator, self._place(position)[0]
        noise_sd = simulator.noise_sd(draw, simulator.peak_height(draw.signal))
        fid = as_real(simulator.clean(draw.signal, self._points))
        return fid, noise_sd / math.sqrt(self._all_points)

    def _energy(self, position: Tensor) -> Tensor:
        fid, sd = self._predict(position)
        squares = (self._data - fid).square().sum(1) + self._late_energy
        sd = sd.double()
        return (
            squares / (2 * sd**2) + 2 * self._all_points * sd.log() + position.square().sum(1) / 2
        )

    def _best_candidate(self, generator: Generator) -> Tensor:
        shape = (_CANDIDATES, len(self._data), self._size)
        candidates = self._data.new_empty(shape).normal_(generator=generator)
        misfits = [(self._predict(c)[0] - self._data).square().sum(1) for c in candidates]
        return candidates[torch.stack(misfits).argmin(0), torch.arange(shape[1])]

    def _descend(self, position: Tensor) -> Tensor:
        """Levenberg-Marquardt steps towards the mode."""
        damping = torch.ones_like(position[:, :1])
        for _ in range(_DESCENT_STEPS):
            with torch.enable_grad():
                energy = self._energy(position.requires_grad_())
                (gradient,) = torch.autograd.grad(energy.sum(), position)
            position = position.detach()
            curvature = self._curvature(position)
            curvature.diagonal(dim1=1, dim2=2).add_(damping)
            trial = position - torch.linalg.solve(curvature, gradient.double()).float().clamp(-1, 1)
            better = (self._energy(trial) < energy)[:, None]
            position = trial.where(better, position)
            damping = damping * torch.where(better, _LESS_DAMPING, _MORE_DAMPING)
        return position

    def _curvature(self, position: Tensor) -> Tensor:
        """The Fisher information of signal and noise level, plus the prior's."""
        steps = _DIFFERENCE * torch.eye(self._size + 1, self._size, device=position.device)
        blocks = []
        for few in position.split(_POSITIONS_AT_ONCE):
            fid, sd = self._predict((few[:, None] + steps).flatten(0, 1))
            fid, sd = fid.unflatten(0, (len(few), -1)), sd.unflatten(0, (len(few), -1))[..., None]
            signal = (fid[:, :-1] - fid[:, -1:]) / sd[:, -1:]
            level = 2 * math.sqrt(self._all_points) * (sd[:, :-1] / sd[:, -1:]).log()
            blocks.append((signal @ signal.mT + level @ level.mT).double() / _DIFFERENCE**2)
        return torch.cat(blocks) + torch.eye(self._size, device=position.device)

    def _covariance_root(self, positions: list[Tensor]) -> Tensor:
        curvature = torch.stack([self._curvature(position) for position in positions]).mean(0)
        return torch.linalg.cholesky(curvature).inverse().mT.float().contiguous()
