# The physics of a real scanner. Each range of `variation` is of a factor on the fit's own priors.
pulses: generic
relaxation_tr_ms: null # null: concentrations are those that the spectrum shows
other_sequences: []
variation:
  basis: [0.7, 1.3]
  spin_systems: [0, 1.5]
  macromolecules: [0.2, 1.1]
  moieties: [0.5, 1.5]
  line_shape: [0, 1.5]
artefacts:
  suppression_edge: {probability: 0.3}
  water: {probability: 0.5}
  lipids: {probability: 0.3}
  ghost: {probability: 0.15}
  baseline: {probability: 0.8}
  eddy_currents: {probability: 0.4}
  first_order_phase: {probability: 0.4}
