import importlib
import json
import multiprocessing
import os
import sys
from dataclasses import dataclass
from pathlib import Path

import optuna
import pytest

from mrsbench.cli.main import main

TOY = Path(__file__).with_name("toy")
QUICK = ("data=human3t", "logger=csv")
PRELOADED = ["mrsbench.cli.sweeps.sweep", "alembic.context", "sqlalchemy.orm", "torch._dynamo"]


@pytest.fixture(autouse=True)
def _toy_extension(monkeypatch, undrawn_pages):
    monkeypatch.setenv("MRSBENCH_EXTENSIONS", str(TOY))
    monkeypatch.syspath_prepend(TOY)
    if sys.platform == "linux":
        monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")


def command(folder, arguments):
    arguments = list(map(str, arguments))
    if "-m" in arguments:
        arguments.remove("-m")
        return ["train", "-m", *QUICK, "model=toy", *arguments, f"hydra.sweep.dir={folder}"]
    return ["train", *QUICK, "model=toy", *arguments, f"hydra.run.dir={folder}"]


@pytest.fixture
def train():
    """`train(folder, ...)` trains the toy method in this process, and returns the folder."""

    def run(folder, *arguments):
        main(command(folder, arguments))
        return folder

    return run


@pytest.fixture
def refused(refusal):
    return lambda folder, *arguments: refusal(*command(folder, arguments))


@dataclass
class Started:
    process: multiprocessing.Process
    log: Path

    def status(self):
        self.process.join(600)
        return self.process.exitcode


@pytest.fixture
def start(tmp_path):
    """`start(folder, ...)` trains in a new process, forked from one that has done the imports."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)
    started = []

    def run(folder, *arguments, **environment):
        log = tmp_path / f"process{len(started)}.log"
        process = context.Process(
            target=importlib.import_module("toy_method").run_command,
            args=(command(folder, arguments), os.environ | environment, log),
        )
        process.start()
        started.append(Started(process, log))
        return started[-1]

    yield run
    for each in started:
        each.process.kill()
        print(each.log.read_text())


@pytest.fixture
def diary():
    """`diary(folder, key)` lists what the toy method noted under that key."""

    def read(folder, key, rank=0):
        entries = map(json.loads, (folder / f"diary{rank}.jsonl").read_text().splitlines())
        return [entry[key] for entry in entries if key in entry]

    return read


@pytest.fixture
def trials():
    def read(folder):
        return optuna.load_study(study_name=None, storage=f"sqlite:///{folder}/study.db").trials

    return read
