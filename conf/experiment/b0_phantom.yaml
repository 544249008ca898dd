# @package _global_
# Maruyama's section 2.9 and Figure 6, on a simulated flask and with our fit for LCModel.
defaults:
  - override /data: b0_3t
  - override /model: b0_analysis
  - _self_

model:
  phantom:
    # PCh stands for choline, which is not in the paper's basis.
    concentrations_mm: {NAA: 12.5, Cr: 10, PCh: 3, Glu: 12.5, mI: 7.5, Lac: 5, GABA: 2}
    reported: [mI, tCho, tNAA, Glx]
    repeats: 7
    natural_linewidth_hz: 3
    sites:
      centre: {centre_mm: [0, 0, 0], linewidth_hz: 8.0}
      periphery: {centre_mm: [0, 0, -28], linewidth_hz: 10.9}
    # A sphere of 500 mL. The one cavity is its neck.
    field:
      radii_mm: [49, 49, 49]
      cavities: 1
      cavity_radius_mm: [12, 12]
      cavity_gap_mm: 1
      susceptibility_ppm: 9.4
      shim_hz: 10
      texture_hz: 0
