defaults: [_sweep, _self_]

_target_: mrsbench.evaluation.studies.sweeps.ConcentrationSweep
name: concentration
