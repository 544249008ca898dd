# After Lee's thesis, Figure 2-11. Heights are relative to the peak that defines SNR.
_target_: mrsbench.evaluation.studies.cases.Cases
name: artefacts
metabolites: [tNAA, tCr, tCho, Glx, mI]
count: 96 # spectra a case
cases:
  water:
    protocol: {artefacts: {water: {probability: 1, height: [5, 20]}}}
  lipids:
    protocol: {artefacts: {lipids: {probability: 1, height: [1, 3]}}}
  ghost:
    protocol: {artefacts: {ghost: {probability: 1, height: [0.5, 1.5], ppm: [3.5, 4.3]}}}
  no_macromolecules:
    protocol: {macromolecules: {ratio: [0, 0]}}
  gaussian_lines:
    protocol: {gaussian_share: [1, 1]}
  skewed_lines:
    protocol: {artefacts: {eddy_currents: {probability: 1, offset_hz: [4, 8], decay_ms: [20, 60]}}}
