# All off. Heights are relative to the peak that defines SNR.
artefacts:
  suppression_edge: {probability: 0, half_width_ppm: [0.2, 0.4]}
  water: {probability: 0, height: [0.05, 5], ppm: [4.6, 4.8], linewidth_hz: [4, 15]}
  lipids:
    probability: 0
    height: [0.05, 2]
    lines: [[1.3, 1], [0.9, 0.3], [2.05, 0.1], [2.25, 0.06]]
    linewidth_ppm: [0.1, 0.3]
    shift_ppm: [-0.1, 0.15]
    phase_deg: [-90, 90]
  ghost: {probability: 0, height: [0.03, 0.4], ppm: [1, 4.7], time_ms: [30, 300], duration_ms: [10, 60]}
  baseline: {probability: 0, height: [0.02, 0.2], ppm: [0, 5], linewidth_ppm: [0.8, 4]}
  eddy_currents: {probability: 0, offset_hz: [-3, 3], decay_ms: [20, 150]}
  first_order_phase: {probability: 0, deg_per_ppm: [-4, 4]}
  uneven_shim: {probability: 0, offset_hz: [-3, 3]}
