"""The `_target_` paths of earlier releases, which run folders and users' YAML files still hold."""

# The path that a class had, and the module that holds it now. Both are within `mrsbench`.
_MOVED = {
    "training.data.pairs.PairData": "methods.b0.data",
    "training.methods.b0_analysis.AnalysisMethod": "methods.b0.analysis.training",
    "training.methods.b0_generator.GeneratorMethod": "methods.b0.generator.training",
    "training.methods.bcnn.BcnnMethod": "methods.lee.bcnn.training",
    "training.methods.ensemble.EnsembleMethod": "methods.rizzo.ensemble.training",
    "training.methods.fid_unet.FidUnetMethod": "methods.truncated.training",
    "training.methods.fit.FitMethod": "training.fit",
    "training.methods.hybrid.HybridMethod": "methods.hybrid.training",
    "training.methods.intact.IntactMethod": "methods.lee.intact.training",
    "training.methods.isolation.IsolationMethod": "methods.lee.isolation.training",
    "training.methods.posterior.PosteriorMethod": "methods.posterior.training",
    "training.methods.superfit.SuperfitMethod": "methods.superfit.training",
    "training.methods.supervised.DeepNetMethod": "methods.rizzo.regression.training",
    "training.methods.supervised.InceptionMethod": "methods.rizzo.regression.training",
    "training.methods.supervised.ResNetMethod": "methods.rizzo.regression.training",
    "training.methods.supervised.ShallowNetMethod": "methods.rizzo.regression.training",
    "training.methods.supervised.UNetIsolationMethod": "methods.rizzo.unet_isolation.training",
}


def current_target(target: str) -> str:
    """The path at which the class `target` is found today."""
    package, _, path = target.partition(".")
    if package != "mrsbench" or path not in _MOVED:
        return target
    return f"{package}.{_MOVED[path]}.{path.rpartition('.')[2]}"
