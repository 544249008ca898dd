# Klein's section 2.1 and Table 2.1.
defaults: [_artefacts, _self_]

name: mrsi3t
# The sequence is our choice. The bandwidth puts 1024 of the paper's 4096 points on 1.5 to 4.5 ppm.
# The paper's noise is white over those points, which is what a FID of half their number gives.
acquisition: {frequency_mhz: 123.2, bandwidth_hz: 1480, points: 2048, sequence: press, te_ms: 30, te1_ms: null, tm_ms: null}
window: {fft_points: 4096, start_ppm: 1.5, points: 1024}
concentrations_mm:
  Cr: [4.5, 10.5]
  Gln: [3.0, 6.0]
  Glu: [6.0, 12.5]
  GPC: [0.25, 1.0]
  mI: [4.0, 9.0]
  NAA: [7.5, 17.0]
  NAAG: [0.5, 2.5]
  PCh: [0.5, 2.0]
  PCr: [3.0, 5.5]
# The ratio of human3t.
macromolecules: {table: invivo_3t, ratio: [0.657, 1.095], area_spread: 0.2, width_spread: 0.2}
snr: {range: [6.8, 18.2], peaks: [tNAA, tCr], noise_sds: 1, log_uniform: false}
linewidth_hz: [5, 12.3]
gaussian_share: [0, 0.8]
own_linewidth_hz: [0, 0]
shift_hz: [-5, 5]
own_shift_hz: [0, 0]
phase_deg: [-180, 180]
basis_linewidth_hz: 2
target_linewidth_hz: 5
artefacts:
  # With the macromolecules, the baseline is on average 0.8 times as high as the metabolites.
  baseline: {probability: 1, height: [0.25, 0.42], ppm: [1, 5], linewidth_ppm: [0.6, 3]}
  # The paper's slope of up to pi radians for each second of its 4096-point time vector.
  first_order_phase: {probability: 1, deg_per_ppm: [-41.5, 41.5]}
