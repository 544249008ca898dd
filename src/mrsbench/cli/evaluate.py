"""usage: mrsbench evaluate run=RUN_DIR [data=NAME] [data.KEY=VALUE ...] [out=DIR]

Score a saved run on the test set of its own data, or of other data of the same acquisition.
The results go to DIR, by default a new folder in RUN_DIR/evaluations.
"""

from datetime import datetime
from pathlib import Path

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from mrsbench.cli.config import (
    CONFIG_FILE,
    answer_help,
    build,
    compose,
    config_errors,
    plain,
    take_path,
)
from mrsbench.errors import InputError
from mrsbench.estimators.base import best_device, load_estimator
from mrsbench.evaluation.assessment import assess
from mrsbench.io.files import require_new
from mrsbench.reports.run import METRICS_FILE, publish


def main(arguments: list[str]) -> None:
    answer_help(arguments, __doc__)
    run, out = take_path(arguments, "run"), take_path(arguments, "out")
    if run is None:
        raise InputError("run is needed; add run=RUN_DIR")
    estimator = load_estimator(run).to(best_device())
    run = run if run.is_dir() else run.parent
    if not any(argument.startswith("data=") for argument in arguments):
        _offer_trained_data(run)
    with config_errors():
        config = compose("evaluate", arguments)
        data = build(config.data, "data", 0)
        resolved = OmegaConf.to_yaml(plain(config))
    out = out or run / "evaluations" / f"{data.settings.name}_{datetime.now():%Y-%m-%d_%H-%M-%S}"
    require_new(out / METRICS_FILE, "choose another out=")
    assessment = assess(estimator, data.task, data.held_out("test"), data.prior_mean_mm())
    publish(out, f"{estimator.kind} on {data.settings.name}", assessment, resolved)


def _offer_trained_data(run: Path) -> None:
    """Make the run's own data the config `data=trained`."""
    try:
        data = yaml.safe_load((run / CONFIG_FILE).read_text("utf-8"))["data"]
        target = str(data["_target_"])
    except (OSError, ValueError, KeyError, TypeError, yaml.YAMLError) as error:
        raise InputError(f"{run / CONFIG_FILE} cannot be read; name the data with data=") from error
    # A run folder may come from anyone, and must not choose what gets imported.
    if not target.startswith("mrsbench.training.data."):
        raise InputError(f"the run used its own data class {target}; name the data with data=")
    ConfigStore.instance().store("trained", data, group="data")
