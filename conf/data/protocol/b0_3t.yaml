# Maruyama's section 2.8 gives the sequence, the 15 metabolites and the window of 379 points.
# The sampling and the ranges are ours; those of the concentrations are human3t's.
defaults: [_artefacts, _self_]

name: b0_3t
acquisition: {frequency_mhz: 123.2, bandwidth_hz: 1300, points: 1024, sequence: press, te_ms: 34, te1_ms: null, tm_ms: null}
window: {fft_points: 1024, start_ppm: 0.2, points: 379}
concentrations_mm:
  Ala: [0.1, 1.5]
  Asp: [1.0, 2.0]
  Cr: [4.5, 10.5]
  GABA: [1.0, 2.0]
  Gln: [3.0, 6.0]
  Glu: [6.0, 12.5]
  GPC: [0.5, 2.0]
  GSH: [1.5, 3.0]
  Lac: [0.2, 1.0]
  mI: [4.0, 9.0]
  NAA: [7.5, 17.0]
  NAAG: [0.5, 2.5]
  PCh: [0.5, 2.0]
  PCr: [3.0, 5.5]
  Tau: [2.0, 6.0]
macromolecules: {table: invivo_3t, ratio: [0.4, 0.7], area_spread: 0.1, width_spread: 0.2}
snr: {range: [20, 80], peaks: [tNAA], noise_sds: 1, log_uniform: false}
# The plain simulator's Voigt lines. In a pair, the field sets the shape and the width.
linewidth_hz: [4, 16]
gaussian_share: [0, 0.9]
shift_hz: [-0.5, 0.5]
phase_deg: [-3, 3]
basis_linewidth_hz: 2
target_linewidth_hz: 5
