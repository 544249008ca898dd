# The priors of the fit. Each group of parameters is Gaussian about zero with the given sd, times a
# factor that is estimated from each spectrum. `dof` is how many observations the stated sd counts
# for against that estimate: near 0 leaves it to the data. The factor starts at `start`.
lines:
  own_shift_ppm: {sd: 0.003, dof: 4}
  own_width_hz: {sd: 0.6, dof: 4}
  distortion_phase_rad: {sd: 0.15, dof: 1}
  distortion_size: {sd: 0.05, dof: 1}
  first_order_deg_per_ppm: {sd: 2, dof: 1}
  # Water suppression and a shorter T2 weaken creatine's CH2 peak; in mM of a typical brain.
  creatine_ch2: {sd: 0.4, dof: 2}
# Time constants of the distortion, in units of 1 / frequency_mhz.
distortion_times: [2.5, 6, 14]

# Signals under the metabolites. Each is the leading principal components of a family of lines of
# any phase, and its sd is its height over that of a typical spectrum.
background:
  offset: {sd: 0.05, dof: 0.1, start: 10, components: 2}
  water: {sd: 0.01, dof: 0.1, start: 30, components: 4, ppm: [4.5, 4.85], width_ppm: [0.05], gaussian_share: 0}
  broad_baseline: {sd: 0.01, dof: 0.3, start: 20, components: 10, ppm: [-1, 5.5], width_ppm: [1.2, 2, 4]}
  fine_baseline: {sd: 0.002, dof: 0.5, start: 10, components: 22, ppm: [0, 4.4], width_ppm: [0.45]}
  lipids:
    {sd: 0.003, dof: 0.2, start: 100, components: 14, ppm: [1.15, 1.5], width_ppm: [0.12, 0.22, 0.35], gaussian_share: 0.65,
     companions: [[-0.4, 0.3], [0.74, 0.1], [0.95, 0.06]]}

# How macromolecules depart from their table, or from the basis's measured spectrum.
macromolecules:
  {components: 40, dof: 2, area_sd: 0.2, width_sd: 0.15, shift_sd_ppm: 0.01, measured_factor: 0.3,
   typical_area_mm: 27}
