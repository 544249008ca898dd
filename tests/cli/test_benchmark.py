import csv
import sys

import pytest
import torch

from mrsbench.cli.main import main

# Stands in for LCModel. It answers well only with DKNTMN, and counts its calls.
PEER = """#!/bin/sh
echo >> "$0.calls"
naa=99; grep -q DKNTMN && naa=12
printf '$$CONC\\n %s 5%% 1.0 NAA\\n 9 5%% 1.0 Cr\\n$$' $naa > out.table
"""


def board(folder):
    with (folder / "leaderboard.csv").open() as file:
        return {(row["track"], row["method"]): row for row in csv.DictReader(file)}


def test_every_track_is_scored_and_a_second_run_repeats_no_slow_work(
    smoke_run, brain, tmp_path, monkeypatch
):
    if sys.platform == "win32":
        pytest.skip("the stand-in is a shell script")
    (peer := tmp_path / "lcmodel").write_text(PEER)
    peer.chmod(0o755)
    monkeypatch.setenv("LCMODEL_EXEC", str(peer))
    (scans := tmp_path / "my scans, a=b").mkdir()
    brain.write(scans / "a.nii", torch.stack([brain.fid(), brain.fid(NAA=4)]))
    brain.write(scans / "unlisted.nii", brain.fid())
    (scans / "truth.csv").write_text("file,NAA,NAAG,Cr,PCr\na,11,1.3,4.5,4\na,4,1.3,4.5,4\n")
    out = tmp_path / "it's out"
    command = [
        "benchmark",
        f"models=[fit,'{smoke_run('model=bcnn', 'data=human3t')}']",
        *("data=human3t", "debug=smoke", "spectra=4", "limit_draws=8", "scans.pulses=ideal"),
        f"independent.path={tmp_path / 'absent'}",
        *("lcmodel.practice_spectra=2", "lcmodel.tracks=[in_distribution,scans]"),
        *(f"scans.path={scans}", f"scans.truth={scans / 'truth.csv'}", f"out={out}"),
    ]
    main(command)
    first, calls = board(out), (tmp_path / "lcmodel.calls").read_text()
    for track in ("in_distribution", "abnormal", "artefacts", "mismatched_basis", "scans"):
        assert {"fit", "bcnn", "blind guess"} <= {method for name, method in first if name == track}
    assert [track for track, method in first if method == "limit"] == ["in_distribution"]
    assert first["in_distribution", "LCModel"]["note"].startswith(
        "With dkntmn=5, chosen on 2 other"
    )
    assert first["scans", "fit"]["spectra"] == "2"
    assert (
        float(first["scans", "fit"]["main_error"])
        < 3
        < float(first["scans", "LCModel"]["main_error"])
    )
    assert float(first["abnormal", "bcnn"]["training_cpu_s"]) > 0
    assert "| blind guess |" in (out / "leaderboard.md").read_text()

    (model,) = out.glob("runs/*/fit/model.safetensors")
    trained_at = model.stat().st_mtime_ns
    main(command)
    assert model.stat().st_mtime_ns == trained_at
    assert (tmp_path / "lcmodel.calls").read_text() == calls
    assert board(out / "earlier" / "1") == first
    assert [row["main_error"] for row in board(out).values()] == [
        r["main_error"] for r in first.values()
    ]


def test_the_independent_track_sets_quantify_between_the_floor_and_the_blind_guess(
    shared_data, tmp_path, monkeypatch, undrawn_pages
):
    monkeypatch.delenv("LCMODEL_EXEC", raising=False)
    others = "press35_philips", "press35_ge", "slaser30_ge", "steam20_siemens", "press30_philips"
    keys = ["tracks=[independent]", "models=[]", "spectra=8", "lcmodel.practice_spectra=1"]
    keys += [f"independent.path={shared_data}", *(f"~independent.cases.{name}" for name in others)]
    main(["benchmark", "data=human3t", *keys, f"out={tmp_path}"])
    errors = {method: float(row["main_error"]) for (_, method), row in board(tmp_path).items()}
    assert errors["fit, exact basis"] < errors["quantify"] < 9 < 20 < errors["blind guess"]
    page = (tmp_path / "leaderboard.md").read_text()
    assert "| Gln % | press30_siemens |" in page
    overview = page.split("##")[0]
    assert "| Main error % | independent |" in overview
    assert f"| quantify | {errors['quantify']:.1f} |" in overview


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("models=[fit,bcn]", "choose from"),
        ("models=[no/run]", "no model at"),
        ("tracks=[tumor]", "no track tumor"),
        ("spectra=0", "spectra"),
        ("trainer.max_epoch=3", "no such key"),
        ("scans.path=.", "scans.truth"),
    ],
)
def test_a_mistake_is_refused_before_any_training(refusal, tmp_path, argument, message):
    base = "data=human3t", "tracks=[in_distribution]", "spectra=2", f"out={tmp_path}"
    assert message in refusal("benchmark", *base, argument)
    assert not list(tmp_path.iterdir())
