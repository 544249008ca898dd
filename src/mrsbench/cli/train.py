"""`mrsbench train`, which is also `python train.py`."""

import os
import sys
from importlib.metadata import version
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from pydantic import NonNegativeInt

from mrsbench.cli.config import CONFIG_DIR, CONFIG_FILE, build, config_errors, plain
from mrsbench.io.files import require_new, write_text
from mrsbench.schema import parse

_RECORDED_PACKAGES = ("mrsbench", "torch", "lightning", "hydra-core", "numpy")
_CONFIG_FORMAT = 1


def main(arguments: list[str]) -> None:
    # Hydra reads sys.argv, and would print errors in its own way and exit with status 1.
    sys.argv = [sys.argv[0], *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    with config_errors():
        hydra.main(str(CONFIG_DIR), "train", version_base="1.3")(train)()


def train(config: DictConfig) -> None:
    from mrsbench.training.run import quieten_lightning, run

    quieten_lightning()
    folder = Path(HydraConfig.get().runtime.output_dir)
    versions = {name: version(name) for name in _RECORDED_PACKAGES}
    resolved = OmegaConf.to_yaml({"format": _CONFIG_FORMAT, **plain(config), "versions": versions})
    seed = parse(NonNegativeInt, config.seed, "seed")
    data = build(config.data, "data", seed)
    method = build(config.model, "model", data.task, seed)
    trainer = hydra.utils.instantiate(
        config.trainer,
        logger=[hydra.utils.instantiate(node) for node in config.logger.values()] or False,
        callbacks=[hydra.utils.instantiate(node) for node in config.callbacks.values()],
        _convert_="all",
    )
    if trainer.is_global_zero:
        require_new(folder / CONFIG_FILE, "choose another hydra.run.dir")
        write_text(folder / CONFIG_FILE, resolved)
    run(method, data, trainer, folder, resolved)
