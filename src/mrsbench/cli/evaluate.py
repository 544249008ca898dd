"""usage: mrsbench evaluate run=RUN_DIR [data=NAME] [study=NAME] [KEY=VALUE ...] [out=DIR]

Score a saved run on the test set of its own data, or of other data of the same acquisition.
The results go to DIR, by default a new folder in RUN_DIR/evaluations.

A study sets the model beside the classical fit. Repeat run= to compare several models.
  snr, linewidth, concentration   one parameter swept past its training range
  artefacts, tumour               spectra unlike those of training
  degradation, averages           a measured scan=FILE made worse, or with fewer transients
  bias                            drift towards the training mean
  mc_samples                      error against the number of dropout samples
  activations                     what the layers respond to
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
from mrsbench.estimators.base import load_estimator
from mrsbench.estimators.devices import choose_device
from mrsbench.evaluation.assessment import assess
from mrsbench.evaluation.studies.base import Bench, Study
from mrsbench.io.files import require_new, require_writable
from mrsbench.reports.run import METRICS_FILE, publish
from mrsbench.reports.study import REPORT_FILE, publish_study
from mrsbench.targets import current_target


def main(arguments: list[str]) -> None:
    answer_help(arguments, __doc__)
    runs, scans = _take_paths(arguments, "run"), _take_paths(arguments, "scan")
    out = take_path(arguments, "out")
    if not runs:
        raise InputError("run is needed; add run=RUN_DIR")
    models = [load_estimator(run).to(choose_device()) for run in runs]
    run = runs[0] if runs[0].is_dir() else runs[0].parent
    if not any(argument.startswith("data=") for argument in arguments):
        _offer_trained_data(run)
    with config_errors():
        config = compose("evaluate", arguments)
        study = build(config.study, "study") if "study" in config else None
        _check_inputs(study, runs, scans)
        data = build(config.data, "data", 0)
        resolved = OmegaConf.to_yaml(plain(config))
    name = study.settings.name if study else data.settings.name
    out = out or run / "evaluations" / f"{name}_{datetime.now():%Y-%m-%d_%H-%M-%S}"
    for result in METRICS_FILE, REPORT_FILE, f"{name}.csv", f"{name}.png":
        require_new(out / result, "choose another out=")
    require_writable(out)
    if study:
        bench = Bench(models, data, scans)
        title = f"{name} study of {', '.join(bench.models)} on {data.settings.name}"
        publish_study(out, name, title, study.run(bench), resolved)
    else:
        assessment = assess(models[0], data.task, data.held_out("test"), data.prior_mean_mm())
        publish(out, f"{models[0].kind} on {name}", assessment, resolved)


def _take_paths(arguments: list[str], key: str) -> list[Path]:
    """Remove every `key=PATH` from `arguments`."""
    found = [take_path([argument], key) for argument in arguments]
    take_path(arguments, key)
    return [path for path in found if path]


def _check_inputs(study: Study | None, runs: list[Path], scans: list[Path]) -> None:
    if study is None and len(runs) > 1:
        raise InputError("only a study compares several runs; add study=NAME, or give one run=")
    if study and study.needs_scans and not scans:
        raise InputError(f"study={study.settings.name} needs a measured scan; add scan=FILE")
    if scans and not (study and study.needs_scans):
        raise InputError("only study=degradation and study=averages read scan=; leave it out")


def _offer_trained_data(run: Path) -> None:
    """Make the run's own data the config `data=trained`."""
    try:
        data = yaml.safe_load((run / CONFIG_FILE).read_text("utf-8"))["data"]
        target = str(data["_target_"])
    except (OSError, ValueError, KeyError, TypeError, yaml.YAMLError) as error:
        raise InputError(f"{run / CONFIG_FILE} cannot be read; name the data with data=") from error
    # A run folder may come from anyone, and must not choose what gets imported.
    if not current_target(target).startswith(("mrsbench.training.data.", "mrsbench.methods.")):
        raise InputError(f"the run used its own data class {target}; name the data with data=")
    ConfigStore.instance().store("trained", data, group="data")
