"""The notebooks, run cell by cell in this process and at a small size."""

import json
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest

from mrsbench.cli.main import main

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


def in_this_process(command, check):
    assert command[:3] == [sys.executable, "-m", "mrsbench"]
    main(list(map(str, command[3:])))


@pytest.fixture
def run(tmp_path, monkeypatch, undrawn_pages):
    """`run(name, SIZE=1)` gives that notebook's variables. The sizes replace its first cell's."""
    monkeypatch.chdir(tmp_path)
    # Lightning's seed_everything sets these, and they must not outlast the test.
    for variable in "PL_GLOBAL_SEED", "PL_SEED_WORKERS":
        monkeypatch.setenv(variable, "0")
    plt.switch_backend("agg")

    def run(name, **sizes):
        cells = json.loads((NOTEBOOKS / f"{name}.ipynb").read_text("utf-8"))["cells"]
        cells = [cell for cell in cells if cell["cell_type"] == "code"]
        assert not any(cell["outputs"] for cell in cells), "clear the outputs before committing"
        variables = {}
        for cell in cells:
            exec("".join(cell["source"]), variables)
            assert sizes.keys() <= variables.keys()
            variables |= sizes
            if "subprocess" in variables:
                variables["subprocess"] = SimpleNamespace(run=in_this_process)
        return variables

    yield run
    plt.close("all")


def test_ones_own_network_beats_the_blind_guess(run):
    scores = run("own_network", EPOCHS=1, EPOCH_SIZE=4096, TEST_SIZE=128)["scores"]
    assert scores.mape["tNAA"] < 0.7 * scores.blind_mape["tNAA"]


def test_a_study_shows_its_patients_lower_naa(run):
    found = run("study_to_figure", SUBJECTS_A_GROUP=1)
    naa = found["scans"].set_index("group")["tNAA_ratio_tcr"]
    assert naa["patient"] < naa["control"]
    assert "mirrored" not in found["scans"]["flags"].to_string()
    assert Path("example_results/groups.png").exists()
