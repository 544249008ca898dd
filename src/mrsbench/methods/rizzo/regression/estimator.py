"""Rizzo's direct regression: a spectrum or its spectrogram in, concentrations out."""

import math
from dataclasses import dataclass
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.estimators.supervised import AmplitudeNetwork
from mrsbench.methods.rizzo.regression.deepnet import DeepNetLayout
from mrsbench.methods.rizzo.regression.inception import InceptionLayout
from mrsbench.methods.rizzo.regression.input_forms import InputForm, NetworkInput
from mrsbench.methods.rizzo.regression.resnet import ResNetLayout
from mrsbench.methods.rizzo.regression.shallownet import ShallowNetLayout
from mrsbench.simulation.protocol import Task


@dataclass(frozen=True)
class RegressionSettings:
    input: InputForm
    net: Annotated[
        ShallowNetLayout | ResNetLayout | DeepNetLayout | InceptionLayout,
        Field(discriminator="family"),
    ]


class Regression(AmplitudeNetwork):
    settings_type = RegressionSettings

    def __init__(self, task: Task, settings: RegressionSettings) -> None:
        form = NetworkInput(task, settings.input)
        super().__init__(task, settings, math.prod(form.shape))
        if settings.net.family != self.kind:
            raise InputError(f"that design is not a {self.kind}; use model={settings.net.family}")
        self.form = form
        self.net = settings.net.build(self.form.shape, self.outputs)

    def input_form(self, spectrum: Tensor) -> Tensor:
        return self.form(spectrum)

    def amplitudes(self, inputs: Tensor) -> Tensor:
        if self.form.spectrogram is not None:
            # 2D convolutions are faster in this layout. `contiguous` would leave an input of one
            # channel as it is, and so all the layers after it.
            inputs = inputs.to(memory_format=torch.channels_last)
        return self.target_scaler.restore(self.net(inputs).float())


class ShallowNet(Regression):
    kind = "shallownet"


class ResNet(Regression):
    kind = "resnet"


class DeepNet(Regression):
    kind = "deepnet"


class Inception(Regression):
    kind = "inception"
