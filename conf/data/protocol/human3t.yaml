# Lee's thesis, section 2.2.3 and Table 2-1.
defaults: [_artefacts, _self_]

name: human3t
acquisition: {frequency_mhz: 123.2, bandwidth_hz: 2000, points: 2048, sequence: press, te_ms: 30, te1_ms: null, tm_ms: null}
window: {fft_points: 4096, start_ppm: 0.5, points: 1024}
concentrations_mm:
  Ala: [0.1, 1.5]
  Asp: [1.0, 2.0]
  Cr: [4.5, 10.5]
  GABA: [1.0, 2.0]
  Glc: [1.0, 2.0]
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
  PE: [1.0, 2.0]
  Tau: [2.0, 6.0]
# The ratio is 0.876, give or take a quarter.
macromolecules: {table: human_3t, ratio: [0.657, 1.095], area_spread: 0.1, width_spread: 0.2}
snr: {range: [5, 15], peaks: [tNAA, tCr, tCho], noise_sds: 1, log_uniform: false}
linewidth_hz: [10, 20]
gaussian_share: [0, 0]
own_linewidth_hz: [0, 0]
shift_hz: [-10, 10]
own_shift_hz: [0, 0]
phase_deg: [-5, 5]
basis_linewidth_hz: 5
target_linewidth_hz: 5
