"""The four families of direct regression: `model=shallownet`, `resnet`, `deepnet`, `inception`."""
