import json
import socket

import optuna
import pytest
import torch
from safetensors.torch import load_file

from mrsbench.cli.main import main


def slurm_task(rank, port):
    return {
        "SLURM_JOB_ID": "7",
        "SLURM_JOB_NAME": "mrsbench",
        "SLURM_NTASKS": "2",
        "SLURM_STEP_NUM_TASKS": "2",
        "SLURM_NTASKS_PER_NODE": "1",
        "SLURM_PROCID": str(rank),
        "SLURM_NODEID": str(rank),
        "SLURM_LOCALID": "0",
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
    }


def require_two_ranks_in_step(folder, diary):
    first, second = ({*sum(diary(folder, "snr", rank), [])} for rank in (0, 1))  # noqa: RUF017
    assert len(first) == len(second) > 0
    assert not first & second
    assert diary(folder, "pid", 0)[0] != diary(folder, "pid", 1)[0]
    assert diary(folder, "weights", 0) == diary(folder, "weights", 1)


def test_ranks_share_a_trial_its_weights_and_its_folder(tmp_path, train, trials, diary):
    sweep = tmp_path / "sweep"
    arguments = "-m", "search=toy", "trainer=ddp_cpu", "hydra.sweeper.startup_trials=1"
    train(sweep, *arguments, "hydra.sweeper.n_trials=1")
    study = optuna.load_study(study_name="toy", storage=f"sqlite:///{sweep}/study.db")
    study.enqueue_trial({"model.offset": 100})
    done = trials(train(sweep, *arguments, "hydra.sweeper.n_trials=2"))

    assert [trial.state.name for trial in done] == ["COMPLETE", "PRUNED"]
    assert sorted(path.name for path in sweep.iterdir() if path.is_dir()) == ["0", "1"]
    for trial, steps in zip(done, (6, 4), strict=True):
        run = sweep / str(trial.number)
        require_two_ranks_in_step(run, diary)
        for rank in 0, 1:
            assert diary(run, "offset", rank) == [trial.params["model.offset"]]
            assert diary(run, "step", rank) == list(range(steps))
    saved = load_file(sweep / "0/model.safetensors")["state.net.0.weight"].flatten().tolist()
    assert diary(sweep / "0", "weights", 1)[0][: len(saved)] == saved

    main(["evaluate", f"run={sweep / '0'}", f"out={tmp_path / 'alone'}"])
    alone, together = (folder / "metrics.json" for folder in (tmp_path / "alone", sweep / "0"))
    assert json.loads(alone.read_text()) == json.loads(together.read_text())


def run_as_two_tasks(start, folder, *more):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    arguments = "trainer=ddp_cpu", "trainer.devices=1", "trainer.num_nodes=2", *more
    tasks = [start(folder, *arguments, **slurm_task(rank, port)) for rank in (0, 1)]
    assert [task.status() for task in tasks] == [0, 0]
    return tasks


def test_the_tasks_of_a_slurm_job_join_as_ranks(tmp_path, start, diary):
    folder = tmp_path / "run"
    tasks = run_as_two_tasks(start, folder)
    require_two_ranks_in_step(folder, diary)
    assert diary(folder, "pid", 1)[0] == tasks[1].process.pid
    assert ["testing" in task.log.read_text() for task in tasks] == [True, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["-m", "search=toy"], "a sweep of its own"), ([], "2 tasks were started")],
)
def test_tasks_that_would_not_be_one_run_are_refused(
    tmp_path, refused, monkeypatch, arguments, message
):
    for name, value in slurm_task(0, 0).items():
        monkeypatch.setenv(name, value)
    assert message in refused(tmp_path, *arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["trainer.strategy=fsdp"], "use auto or ddp"),
        (["trainer.precision=16-true"], "bf16-mixed"),
        (["trainer=ddp_cpu", "trainer.num_nodes=2"], "hydra/launcher=slurm"),
        (["+trainer.nothing=1"], "'nothing'"),
    ],
)
def test_unusable_trainers_are_refused(tmp_path, refused, arguments, message):
    assert message in refused(tmp_path, *arguments)


@pytest.mark.skipif(torch.cuda.is_available() or torch.mps.is_available(), reason="there is a GPU")
@pytest.mark.parametrize("name", ["gpu", "ddp"])
def test_a_missing_gpu_is_refused(tmp_path, refused, name):
    assert "gpu" in refused(tmp_path, f"trainer={name}")


def test_mixed_precision_and_compiling_keep_the_result(tmp_path, train, diary, monkeypatch):
    graphs, compile_ = [], torch.compile

    def backend(graph, inputs):  # Inductor would spend a minute in the C++ compiler.
        graphs.append(graph)
        return graph

    monkeypatch.setattr(torch, "compile", lambda function: compile_(function, backend=backend))
    plain, compiled, mixed = (
        diary(train(tmp_path / str(index), "model.optimizer.name=sgd", option), "weights")[0]
        for index, option in enumerate(["seed=0", "compile=true", "trainer.precision=bf16-mixed"])
    )
    assert graphs
    assert compiled == plain
    assert mixed != plain
    assert mixed == pytest.approx(plain, abs=1e-3)


def test_ranks_learn_actively_with_clipped_gradients_in_mixed_precision(tmp_path, start, diary):
    clipped = "trainer.precision=bf16-mixed", "+trainer.gradient_clip_val=1"
    active = "weighting=active", "data.weighting.candidates=16", "data.weighting.kept=4"
    run_as_two_tasks(start, tmp_path / "run", *clipped, *active)
    assert diary(tmp_path / "run", "weights", 0) == diary(tmp_path / "run", "weights", 1)
