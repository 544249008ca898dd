"""`mrsbench train`, which is also `python train.py`."""

import os
import re
import shlex
import sys
from pathlib import Path

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from mrsbench.cli.config import CONFIG_DIR, config_errors, write_errors
from mrsbench.errors import InputError
from mrsbench.io.text import read_text


def main(arguments: list[str]) -> None:
    command = shlex.join(["mrsbench", "train", *map(_without_password, arguments)])

    refusals: list[InputError] = []

    def train(config: DictConfig) -> object:
        from mrsbench.cli.job import job

        try:
            return job(config, command)
        except InputError as error:
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                raise
            refusals.append(error)  # Raised past Hydra, which would add a line of its own.
            return None

    # Hydra would print other errors in its own way and exit with status 1.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    with config_errors(), write_errors():
        sys.argv = [sys.argv[0], *map(_with_experiment_file, arguments)]
        hydra.main(str(CONFIG_DIR), "train", version_base="1.3")(train)()
    if refusals:
        raise refusals[0]


def _with_experiment_file(argument: str) -> str:
    """Let `experiment=` take a YAML file from anywhere, such as a search's best.yaml."""
    key, _, value = argument.partition("=")
    file = Path(value.strip("'\"")).expanduser()
    is_name = len(file.parts) == 1 and not file.exists()
    if key != "experiment" or file.suffix != ".yaml" or is_name:
        return argument
    try:
        text = read_text(file)
        if not isinstance(yaml.safe_load(text), dict):
            raise InputError(f"{file} is not an experiment, which holds keys and their values")
        content = OmegaConf.create(text)
    except yaml.YAMLError as error:
        raise InputError(f"{file} cannot be read as YAML: {error}") from None
    ConfigStore.instance().store("_file", content, group="experiment", package="_global_")
    return "experiment=_file"


def _without_password(argument: str) -> str:
    return re.sub(r"(://[^:/@]*):.*@", r"\1:***@", argument)
