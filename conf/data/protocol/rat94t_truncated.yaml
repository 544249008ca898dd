# Lee, Lee and Kim's study of truncated FIDs.
defaults: [_artefacts, _self_]

name: rat94t_truncated
acquisition: {frequency_mhz: 400.2, bandwidth_hz: 5000, points: 1024, sequence: special, te_ms: 3.45, te1_ms: null, tm_ms: null}
kept_points: [8, 16, 32, 64, 128, 256, 512, 1024]
window: {fft_points: 2048, start_ppm: 0.5, points: 654}
concentrations_mm: # Table 1
  Ala: [0.1, 1.0]
  Asp: [1.0, 3.0]
  Cr: [4.0, 5.5]
  GABA: [0.5, 2.5]
  Glc: [1.0, 3.0]
  Gln: [2.0, 5.5]
  Glu: [7.0, 12.5]
  GPC: [0.5, 2.0]
  GSH: [0.5, 3.5]
  Lac: [0.5, 3.0]
  mI: [4.0, 10.0]
  NAA: [4.5, 12.0]
  NAAG: [0.1, 1.0]
  PCh: [0.5, 2.0]
  PCr: [3.0, 5.0]
  PE: [1.0, 2.0]
  Tau: [6.0, 12.0]
macromolecules: {table: rat_9p4t, ratio: [0.9, 0.9], area_spread: 0.1, width_spread: 0.2}
# 7.2 to 60 dB. The paper does not define its noise level; the same laboratory's thesis takes 2 SD.
snr: {range: [2.29, 1000], peaks: [tNAA], noise_sds: 2, log_uniform: true}
linewidth_hz: [9.8, 29.3]
gaussian_share: [1, 1]
own_linewidth_hz: [0, 0]
shift_hz: [-21, 21]
own_shift_hz: [0, 0]
phase_deg: [-1, 1]
basis_linewidth_hz: 5
target_linewidth_hz: 5
