import os
from functools import cache
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from mrsbench.cli.main import main

ROOT = Path(__file__).parents[1]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")

# Test files run side by side, so each process, and each that it starts, keeps to one core.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(os.environ.get("MRSBENCH_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no public test data at {folder}; set MRSBENCH_TEST_DATA")
    return folder


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    os.environ["MRSBENCH_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def smoke_run(tmp_path_factory):
    """`smoke_run("model=bcnn", ...)` is the folder of that run at `debug=smoke`, made once."""

    @cache
    def run(*overrides):
        folder = tmp_path_factory.mktemp("run")
        main(["train", "debug=smoke", *overrides, f"hydra.run.dir={folder}"])
        return folder

    return run


@pytest.fixture
def refusal(capsys):
    """`refusal("train", ...)` is the one message with which that command exits with status 2."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main(list(map(str, arguments)))
        assert stopped.value.code == 2
        return capsys.readouterr().err

    return run
