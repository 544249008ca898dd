# Lee's thesis, section 4.2.2. The last step is that of Table 4-2.
defaults: [_scan, _self_]

_target_: mrsbench.evaluation.studies.scans.Degradation
name: degradation
steps: 10
final_snr: 2.3
final_linewidth_hz: 30.2
repeats: 8 # draws of noise a step
