# Our own stress test: each metabolite from 0.2 to 2 times its typical value, whatever the others
# are, in scans of clinical quality with the artefacts of invivo3t.
defaults: [invivo3t, _self_]

name: abnormal3t
concentrations_mm:
  Ala: [0.1, 1]
  Asc: [0.2, 2]
  Asp: [0.4, 4]
  Cr: [0.9, 9]
  GABA: [0.26, 2.6]
  Glc: [0.24, 2.4]
  Gln: [0.6, 6]
  Glu: [2, 20]
  Gly: [0.14, 1.4]
  GPC: [0.2, 2]
  GSH: [0.3, 3]
  Lac: [0.12, 1.2]
  mI: [1.3, 13]
  NAA: [2.2, 22]
  NAAG: [0.26, 2.6]
  PCh: [0.12, 1.2]
  PCr: [0.8, 8]
  PE: [0.3, 3]
  sI: [0.06, 0.6]
  Tau: [0.36, 3.6]
macromolecules: {ratio: [0.4, 1.0], area_spread: 0.25}
snr: {range: [15, 150]}
linewidth_hz: [4, 12]
# Metabolite T2 of 150 to 300 ms spreads the widths over about 1 Hz.
own_linewidth_hz: [-0.5, 0.5]
