"""torch is made to answer as it does on machines that we lack."""

import warnings

import pytest
import torch
from lightning.pytorch.accelerators import MPSAccelerator

from mrsbench.errors import InputError
from mrsbench.estimators import devices
from mrsbench.estimators.devices import choose_device
from mrsbench.training.devices import make_trainer

OLD_DRIVER = "CUDA initialization: The NVIDIA driver on your system is too old"


@pytest.fixture(autouse=True)
def _an_old_driver(tmp_path, monkeypatch):
    def is_available():
        warnings.warn(OLD_DRIVER, stacklevel=1)
        return False

    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", is_available)
    monkeypatch.setattr(devices, "_GPU_FILES", (tmp_path, "nvidia[0-9]*"))
    for name in "CUDA_VISIBLE_DEVICES", "SLURM_JOB_ID":
        monkeypatch.delenv(name, raising=False)
    for name in "_cuda_fault", "_warn_of_idle_gpu":
        fresh = devices.cache(getattr(devices, name).__wrapped__)
        monkeypatch.setattr(devices, name, fresh)


def test_a_gpu_that_cannot_be_used_is_warned_of_once(tmp_path, capsys):
    (tmp_path / "nvidia0").touch()
    assert [choose_device().type for _ in range(2)] == ["cpu"] * 2
    assert capsys.readouterr().err.count(f"but the CPU is used: {OLD_DRIVER}") == 1


@pytest.mark.parametrize(
    ("file", "environment"),
    [
        ("nvidiactl", {}),
        ("nvidia0", {"CUDA_VISIBLE_DEVICES": ""}),
        ("nvidia0", {"SLURM_JOB_ID": "7"}),
    ],
)
def test_a_gpu_that_is_absent_or_not_ours_is_not_missed(
    tmp_path, capsys, monkeypatch, file, environment
):
    (tmp_path / file).touch()
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert choose_device().type == "cpu"
    assert not capsys.readouterr().err


def test_a_gpu_that_fails_at_its_first_kernel_is_passed_over(monkeypatch):
    def ones(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available\nand much more")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", ones)
    assert choose_device().type == "cpu"
    with pytest.raises(InputError, match=r"no kernel image is available$"):
        choose_device("cuda")
    with pytest.raises(InputError, match="torch sees 1 GPU"):
        choose_device("cuda:1")


@pytest.mark.parametrize(
    ("name", "message"),
    [("cuda", OLD_DRIVER), ("mps", "64-bit"), ("cuda:x", "no device"), ("tpu", "cuda:N")],
)
def test_restore_refuses_a_device_that_cannot_be_used(tmp_path, refusal, name, message):
    flags = "--model", tmp_path, "--out", tmp_path / "out.nii", "--device", name
    assert message in refusal("restore", "scan.nii", *flags)


@pytest.mark.filterwarnings("ignore")
def test_a_mac_trains_on_its_cpu(monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    assert make_trainer(accelerator="auto", devices=1).strategy.root_device.type == "cpu"
    for name in "gpu", "mps":
        with pytest.raises(InputError, match="use trainer=cpu"):
            make_trainer(accelerator=name, devices=1)
