"""mrsbench's sweeper. Hydra imports this file for every program, so the work is done elsewhere."""

from typing import Any

from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig


class MrsbenchSweeper(Sweeper):
    def __init__(self, **settings: Any) -> None:
        """The settings are read from the config, as each job also reads them."""

    def setup(
        self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig
    ) -> None:
        self._parts = hydra_context, task_function, config

    def sweep(self, arguments: list[str]) -> None:
        from mrsbench.cli.sweeps.sweep import sweep

        sweep(*self._parts, arguments)
