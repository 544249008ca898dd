"""Studies: how a model behaves beside the fit. A study is one class here and one YAML file."""
