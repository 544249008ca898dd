defaults: [_measured, _self_]

_target_: mrsbench.evaluation.studies.addition.Addition
name: addition
metabolites: [NAA, Glu, mI]
amounts: [0.1, 0.25, 0.5] # times the scan's tCr
