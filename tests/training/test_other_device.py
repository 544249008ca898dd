"""With no GPU at hand, torch's meta device stands in for one."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from mrsbench.cli.config import CONFIG_DIR, build, compose

# These may take their indices, or their source, from the CPU.
MIXING = ("index.", "index_put", "_index_put", "copy_", "_to_copy")
DATA = {"fid_unet": "rat94t_truncated", "b0_generator": "b0_3t", "b0_analysis": "b0_3t"}
# The fit has no weights, and an ensemble asks its members through the CPU, which needs real data.
MODELS = sorted({f.stem for f in (CONFIG_DIR / "model").glob("[!_]*.yaml")} - {"fit", "ensemble"})


class OneDevice(TorchDispatchMode):
    """Refuses what a GPU would. The meta device alone lets some mixtures pass."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        tensors = [x for x in tree_leaves((args, kwargs)) if torch.is_tensor(x) and x.ndim]
        if len({x.device for x in tensors}) > 1 and not operation.__name__.startswith(MIXING):
            raise RuntimeError(f"{operation} mixes devices")
        return operation(*args, **(kwargs or {}))


def test_the_check_catches_a_stray_tensor():
    with OneDevice(), pytest.raises(RuntimeError, match="mixes devices"):
        torch.ones(2, 2, device="meta") @ torch.ones(2, 2)


@pytest.mark.parametrize("model", MODELS)
def test_a_step_keeps_to_the_models_device(model, data_of):
    name = DATA.get(model, "human3t")
    data = data_of(name, "data.validation_size=4")
    config = compose("train", [f"model={model}", f"data={name}"])
    method = build(config.model, "model", data.task, 0).to("meta")
    batch = data.held_out("validation").to("meta")
    with OneDevice():
        # The B0 methods take their training sets from the trainer, so theirs is validation's.
        method.training = name != "b0_3t"
        loss = method.loss(batch)
        loss.backward()
    assert loss.is_meta
    assert any(weight.grad is not None for weight in method.parameters())


def test_the_fit_keeps_to_its_device(data_of):
    data = data_of("human3t", "data.validation_size=4")
    method = build(compose("train", ["model=fit"]).model, "model", data.task, 0).to("meta")
    fitter = method.estimator.fitter
    with OneDevice():
        state = fitter.start(data.held_out("validation").fid.to("meta"))
        residual, jacobian = fitter.model.linearise(state.parameters, state.spectrum)
    assert residual.is_meta
    assert jacobian.shape[::2] == residual.shape
