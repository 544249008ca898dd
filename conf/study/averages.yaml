# Lee's thesis, section 2.2.7: from all of the transients down to an eighth.
defaults: [_scan, _self_]

_target_: mrsbench.evaluation.studies.scans.Averages
name: averages
steps: 8
