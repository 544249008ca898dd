# Our own ranges, for real 3 T scans of healthy and diseased brain as preprocessing leaves them:
# frequency and phase nearly right, and little water.
defaults: [human3t, _scanner, _self_]

name: invivo3t
window: {points: null, stop_ppm: 4.558}
concentrations_mm:
  Ala: [0, 2]
  Asc: [0, 2]
  Asp: [0, 4]
  Cr: [1.5, 8]
  GABA: [0, 3]
  Glc: [0, 3]
  Gln: [0, 8]
  Glu: [2, 16]
  Gly: [0, 2]
  GPC: [0, 3.5]
  GSH: [0, 3.5]
  Lac: [0, 6]
  mI: [1, 14]
  NAA: [1, 18]
  NAAG: [0, 3]
  PCh: [0, 2.5]
  PCr: [1.5, 7]
  PE: [0, 3]
  sI: [0, 0.8]
  Tau: [0, 4]
macromolecules: {table: human, ratio: [0.2, 1.7], area_spread: 0.1, width_spread: 0.2}
snr: {range: [5, 150], log_uniform: true}
linewidth_hz: [3.5, 16]
gaussian_share: [0, 0.9]
own_linewidth_hz: [-0.8, 1.2]
shift_hz: [-4, 4]
own_shift_hz: [-0.6, 0.6]
phase_deg: [-15, 15]
basis_linewidth_hz: 2
