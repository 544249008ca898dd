# Pairs of field map and spectrum. Maruyama's are private, so by default these are stand-ins.
defaults:
  - _simulated
  - protocol: b0_3t
  - protocol/_artefacts@stand_ins
  - _self_

_target_: mrsbench.methods.b0.data.PairData
pairs: null # a CSV table of your own files
train_size: 109
validation_size: 64
calibration_size: 128
test_size: 256
batch_size: 16
epoch_size: 1600

voxels: {edge_mm: 20, max_spread_hz: 6}
natural_linewidth_hz: [3, 4]
stand_ins:
  head:
    radii_mm: [66, 82, 58]
    cavities: 4
    cavity_radius_mm: [7, 14]
    cavity_gap_mm: 5
    susceptibility_ppm: 9.4
    shim_hz: 10
    texture_hz: 1.5
  voxels_per_subject: 4
  subject_share: 0.5
  flat_snr: [60, 120]
  water_mm_per_hz: 15
  water_phase_deg: [30, 90]
  artefacts:
    lipids: {probability: 0.3, height: [0.02, 0.1]}
    ghost: {probability: 0.3, height: [0.02, 0.06]}
    baseline: {probability: 1, height: [0.01, 0.05]}
