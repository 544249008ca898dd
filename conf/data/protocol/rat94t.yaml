# Lee's thesis, section 3.2.4.
defaults: [_artefacts, _self_]

name: rat94t
acquisition: {frequency_mhz: 400.2, bandwidth_hz: 5000, points: 2048, sequence: special, te_ms: 3.45, te1_ms: null, tm_ms: null}
window: {fft_points: 4096, start_ppm: 0.5, points: 1308}
concentrations_mm:
  # Major metabolites: Table 1 of the same laboratory's study of truncated FIDs.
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
  # Minor metabolites: assumed ranges, since the thesis gives its own only in a figure.
  Ace: [0.1, 0.5]
  Asc: [1.0, 3.5]
  ATP: [2.0, 4.0]
  Eth: [0.2, 1.6]
  Gly: [0.3, 1.5]
  Pyr: [0.05, 0.3]
  sI: [0.05, 0.4]
  Ser: [0.3, 1.5]
  Suc: [0.1, 0.6]
  Thr: [0.1, 0.6]
# The ratio is 0.9, give or take a quarter.
macromolecules: {table: rat_9p4t, ratio: [0.675, 1.125], area_spread: 0.1, width_spread: 0.2}
snr: {range: [5, 30], peaks: [tNAA], noise_sds: 2, log_uniform: false}
linewidth_hz: [10, 30]
gaussian_share: [0, 0]
own_linewidth_hz: [0, 0]
shift_hz: [-21, 21]
own_shift_hz: [0, 0]
phase_deg: [-1, 1]
basis_linewidth_hz: 5
target_linewidth_hz: 5
