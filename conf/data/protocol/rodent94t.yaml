# Our own ranges, for real scans of rat and mouse brain at 9.4 T as preprocessing leaves them.
defaults: [invivo3t, _self_]

name: rodent94t
acquisition: {frequency_mhz: 400.2, bandwidth_hz: 5000, points: 1024, sequence: special, te_ms: 3}
window: {fft_points: 2048}
pulses: preclinical
other_sequences:
  - {sequence: steam, te_ms: 3}
  - {sequence: special, te_ms: 9}
  - {sequence: press, te_ms: 16}
  - {sequence: slaser, te_ms: 24}
concentrations_mm:
  Asc: [0, 5]
  Glc: [0, 5]
  GPC: [0, 2.5]
  Lac: [0, 10]
  NAA: [1, 14]
  NAAG: [0, 2]
  PE: [0, 5]
  sI: [0, 0.4]
  Tau: [1, 18]
macromolecules: {table: rodent}
snr: {range: [7, 220]}
linewidth_hz: [7, 32]
own_linewidth_hz: [-1.5, 2]
shift_hz: [-8, 8]
own_shift_hz: [-2, 2]
artefacts:
  water: {linewidth_hz: [10, 40]}
  ghost: {time_ms: [15, 120], duration_ms: [5, 30]}
  eddy_currents: {offset_hz: [-6, 6], decay_ms: [10, 70]}
