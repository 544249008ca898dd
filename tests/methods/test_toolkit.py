"""A built-in method plugs into the core in no way that is closed to a user's."""

import importlib
import inspect
import json
import pkgutil
import re
import shutil
import sys
from pathlib import Path

from mrsbench import load_estimator, methods, toolkit
from mrsbench.cli.config import CONFIG_DIR

GUIDE = Path(__file__).parents[2] / "docs" / "extending.md"


def built_in_classes():
    for found in pkgutil.walk_packages(methods.__path__, "mrsbench.methods."):
        for _, each in inspect.getmembers(importlib.import_module(found.name), inspect.isclass):
            if each.__module__ == found.name:
                yield each


def of_the_core(classes):
    return [each for each in classes if re.match(r"mrsbench\.(?!methods\.)", each.__module__)]


def test_every_class_that_a_built_in_method_extends_is_in_the_toolkit():
    extended = {base for each in built_in_classes() for base in of_the_core(each.__bases__)}
    assert toolkit.Estimator in extended
    assert extended - {getattr(toolkit, name) for name in toolkit.__all__} == set()


def test_every_member_that_a_built_in_method_overrides_is_in_the_guide():
    overridden = {
        name
        for each in built_in_classes()
        for base in of_the_core(each.__mro__)
        for name in vars(each).keys() & vars(base).keys()
        if not name.startswith(("__", "_abc"))
    }
    assert "report_sections" in overridden
    assert overridden - set(re.findall(r"`(\w+)[`(]", GUIDE.read_text("utf-8"))) == set()


def test_a_copy_of_a_built_in_method_works_as_an_extension(
    tmp_path, monkeypatch, smoke_run, undrawn_pages
):
    def renamed(text):
        text = text.replace("mrsbench.methods.superfit", "copied")
        return re.sub(r'(kind = "|name: )superfit', r"\1copied", text)

    folder = shutil.copytree(Path(methods.__file__).with_name("superfit"), tmp_path / "copied")
    for file in folder.glob("*.py"):
        file.write_text(renamed(file.read_text("utf-8")), "utf-8")
    (tmp_path / "model").mkdir()
    config = (CONFIG_DIR / "model/superfit.yaml").read_text("utf-8")
    (tmp_path / "model/copied.yaml").write_text(renamed(config), "utf-8")
    monkeypatch.setenv("MRSBENCH_EXTENSIONS", str(tmp_path))
    monkeypatch.setattr(sys, "path", list(sys.path))

    run = smoke_run("model=copied", "data=human3t", "~logger")
    assert type(load_estimator(run)).__module__ == "copied.estimator"
    assert "mean_mape_sums" in json.loads((run / "metrics.json").read_text())["test"]
    assert "Bland-Altman plots" in (run / "report.html").read_text("utf-8")
