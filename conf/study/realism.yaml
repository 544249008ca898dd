defaults: [_measured, _self_]

_target_: mrsbench.evaluation.studies.realism.Realism
name: realism
count: 4096 # simulations
