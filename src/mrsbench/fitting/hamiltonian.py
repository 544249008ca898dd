"""Hamiltonian Monte Carlo for many independent problems at once, and its diagnostics.

A move draws a momentum p ~ Normal(0, 1), and follows the energy U by leapfrog steps of size e, in
coordinates that the matrix R makes about round:

    p <- p - e R' grad U(q) / 2,    q <- q + e R p,    p <- p - e R' grad U(q) / 2

It is accepted with the probability min(1, exp(-change of (U + |p|^2 / 2))). See Neal, "MCMC using
Hamiltonian dynamics", in the Handbook of Markov Chain Monte Carlo, 2011.
"""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

# The negative log density [problem] at positions [problem, parameter].
Energy = Callable[[Tensor], Tensor]

_LEAPFROG_STEPS = 10
# The share of accepted moves that the warm-up aims at, and the step size that it starts from.
_ACCEPTANCE = 0.7
_FIRST_STEP_SIZE = 0.2
# The warm-up's corrections of the step size shrink by this share from its first draw to its last.
_GAIN_DECAY = 0.9
# A random factor on the step size keeps a trajectory from closing on itself.
_STEP_JITTER = (0.4, 1.4)


class Chains:
    """One chain for each row of `start` [problem, parameter].

    `root` is R [problem, parameter, parameter]: R R' approximates each posterior's covariance.
    """

    def __init__(self, energy: Energy, start: Tensor, root: Tensor, generator: Generator) -> None:
        self.position, self.root = start, root
        self.step_size = torch.full_like(start[:, :1], _FIRST_STEP_SIZE)
        self._energy, self._generator = energy, generator
        self._value, self._gradient = self._evaluate(start)

    def run(self, draws: int, adapt: bool = False) -> Tensor:
        """Positions [draw, problem, parameter]. With `adapt` they are only a warm-up."""
        positions = []
        for draw in range(draws):
            chance = self._move()
            if adapt:
                gain = 1.0 - _GAIN_DECAY * draw / draws
                self.step_size = (self.step_size * (gain * (chance - _ACCEPTANCE)).exp()).clamp(
                    max=1
                )
            positions.append(self.position)
        return torch.stack(positions)

    def _move(self) -> Tensor:
        position, gradient = self.position, self._gradient
        momentum = torch.empty_like(position).normal_(generator=self._generator)
        size = self.step_size * torch.empty_like(self.step_size).uniform_(
            *_STEP_JITTER, generator=self._generator
        )
        before = self._value + momentum.square().sum(1) / 2
        for leap in range(_LEAPFROG_STEPS):
            momentum = momentum - size * (1 if leap else 0.5) * self._whitened(gradient)
            position = position + size * (momentum[:, None] @ self.root.mT)[:, 0]
            value, gradient = self._evaluate(position)
        momentum = momentum - size / 2 * self._whitened(gradient)
        after = value + momentum.square().sum(1) / 2
        chance = (before - after).clamp(max=0).exp().nan_to_num(0).float()[:, None]
        accepted = torch.empty_like(chance).uniform_(generator=self._generator) < chance
        self.position = torch.where(accepted, position, self.position)
        self._gradient = torch.where(accepted, gradient, self._gradient)
        self._value = torch.where(accepted[:, 0], value, self._value)
        return chance

    def _whitened(self, gradient: Tensor) -> Tensor:
        return (gradient[:, None] @ self.root)[:, 0]

    def _evaluate(self, position: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            position = position.detach().requires_grad_()
            value = self._energy(position)
            (gradient,) = torch.autograd.grad(value.sum(), position)
        return value.detach(), gradient


def split_r_hat(samples: Tensor) -> Tensor:
    """Gelman and Rubin's ratio for `samples` [draw, chain, ...]: near 1 once the chains agree."""
    half = len(samples) // 2
    halves = torch.cat([samples[:half], samples[-half:]], dim=1)
    within, between = halves.var(0).mean(0), halves.mean(0).var(0)
    return ((half - 1) / half + between / within).sqrt()
