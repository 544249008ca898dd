defaults: [_sweep, _self_]

_target_: mrsbench.evaluation.studies.sweeps.SnrSweep
name: snr
