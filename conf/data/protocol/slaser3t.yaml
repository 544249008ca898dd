# Rizzo's section 2.1.1.
defaults: [_artefacts, _self_]

name: slaser3t
acquisition: {frequency_mhz: 123.2, bandwidth_hz: 4000, points: 4096, sequence: slaser, te_ms: 35, te1_ms: null, tm_ms: null}
# Zero-filling to 5120 puts the paper's 1024 points on its -0.5 to 6 ppm.
window: {fft_points: 5120, start_ppm: -0.5, points: 1024}
concentrations_mm:
  NAA: [0, 25.8]
  tCr: [0, 18.5]
  tCho: [0, 5]
  mI: [0, 14.7]
  Glu: [0, 20]
  Glc: [0, 2]
  NAAG: [0, 2.8]
  Gln: [0, 5.8]
  GSH: [0, 2]
  sI: [0, 0.6]
  Gly: [0, 2]
  Asp: [0, 3.5]
  PE: [0, 3.3]
  Tau: [0, 2]
  Lac: [0, 1]
  GABA: [0, 1.8]
mixtures: {tCr: [Cr, PCr], tCho: [GPC, PCh]}
water_reference: {present: true, ppm: 0.5, concentration_mm: 64.5}
# The ratio of human3t, give or take a third.
macromolecules: {table: human_3t, ratio: [0.587, 1.165], area_spread: 0, width_spread: 0, independent: true}
snr: {range: [5, 40], peaks: [water], noise_sds: 1, log_uniform: false}
# A T2 of 185 ms, for all protons but these singlets.
basis_linewidth_hz: 1.72
singlet_t2:
  - {metabolites: [Cr, PCr], ppm: 3.92, t2_ms: 111}
  - {metabolites: [Cr, PCr], ppm: 3.03, t2_ms: 169}
  - {metabolites: [NAA], ppm: 2.01, t2_ms: 289}
# The widths that a Gaussian shim of 2 to 5 Hz gives to that line.
linewidth_hz: [3.074, 5.983]
gaussian_share: [1, 1]
own_linewidth_hz: [0, 0]
shift_hz: [0, 0]
own_shift_hz: [0, 0]
phase_deg: [0, 0]
target_linewidth_hz: 3
