# Macromolecule spectra as groups of Gaussian lines. A group has an area, and each of its lines is
# [ppm, width in Hz at frequency_mhz, height within the group].

# Lee, PhD thesis, Seoul National University, Table 2-2.
human_3t:
  frequency_mhz: 123.2
  groups:
    M1: {area: 0.72, lines: [[0.90, 21, 1]]}
    M2: {area: 0.28, lines: [[1.20, 19, 1]]}
    M3: {area: 0.38, lines: [[1.36, 16, 1]]}
    M4: {area: 0.05, lines: [[1.63, 8, 1], [1.68, 13, 1], [1.81, 13, 1]]}
    M5: {area: 0.78, lines: [[2.02, 29, 1], [2.08, 21, 1], [2.25, 18, 1], [2.61, 5, 1]]}
    M6: {area: 0.30, lines: [[2.97, 14, 1]]}
    M7: {area: 0.11, lines: [[3.11, 18, 1], [3.22, 10, 1], [3.27, 10, 1]]}
    M8: {area: 0.71, lines: [[3.67, 34, 1], [3.80, 12, 1]]}
    M9: {area: 1.00, lines: [[3.96, 37, 1]]}

# Lines: Lee, Lee and Kim's study of truncated FIDs, Table 2. It gives no group areas, so
# scripts/fit_macromolecule_table.py fits them to a metabolite-nulled rat spectrum from the Center for
# Magnetic Resonance Research (Cudalbu et al.'s consensus collection, BSD-3).
rat_9p4t:
  frequency_mhz: 400.2
  groups:
    M1: {area: 0.72, lines: [[0.87, 40, 1], [0.93, 52, 0.25]]}
    M2: {area: 0.30, lines: [[1.22, 52, 1]]}
    M3: {area: 0.49, lines: [[1.41, 60, 1]]}
    M4: {area: 0.61, lines: [[1.69, 120, 1]]}
    M5: {area: 1.00, lines: [[1.99, 96, 1], [2.04, 24, 0.17], [2.16, 44, 0.19]]}
    M6:
      area: 0.79
      lines: [[2.27, 40, 0.82], [2.37, 32, 1], [2.47, 48, 0.25], [2.55, 20, 0.46], [2.69, 36, 0.89]]
    M7: {area: 0.26, lines: [[2.98, 64, 1], [3.02, 96, 0.37]]}
    M8: {area: 0.79, lines: [[3.21, 364, 1], [3.26, 48, 0.35]]}
    M9:
      area: 0.62
      lines: [[3.43, 32, 0.29], [3.66, 44, 0.29], [3.76, 32, 0.53], [3.86, 48, 0.36], [3.95, 68, 1]]
    M10: {area: 0.36, lines: [[4.22, 72, 0.91], [4.32, 60, 1], [4.43, 52, 0.36]]}

# Our own lines, placed on the peaks of the same collection's human 3 T spectrum and refined by the
# same script.
measured_3t:
  frequency_mhz: 123.2
  groups:
    M09: {area: 0.72, lines: [[0.89, 16, 1], [0.89, 39, 0.59]]}
    M12: {area: 0.27, lines: [[1.20, 19, 1]]}
    M14: {area: 0.38, lines: [[1.37, 18, 1]]}
    M17: {area: 0.83, lines: [[1.62, 34, 1]]}
    M20: {area: 1.00, lines: [[1.89, 29, 0.73], [2.04, 23, 1]]}
    M23: {area: 0.78, lines: [[2.23, 27, 1], [2.39, 24, 0.4]]}
    M26: {area: 0.42, lines: [[2.59, 31, 1]]}
    M30: {area: 0.48, lines: [[3.00, 19, 1], [2.87, 28, 0.36]]}
    M32: {area: 0.28, lines: [[3.19, 17, 1], [3.33, 16, 0.46]]}
    M36: {area: 0.32, lines: [[3.57, 29, 1]]}
    M39: {area: 0.62, lines: [[3.73, 16, 0.54], [3.89, 25, 1]]}
    M42: {area: 0.31, lines: [[4.17, 50, 1]]}

# For real scans at 3 T. The thesis's lines are sharp and leave gaps; the measured ones are smooth,
# and from STEAM. A blend leaves smaller residuals on real PRESS scans than the measured ones alone.
invivo_3t:
  blend: {human_3t: 0.7, measured_3t: 0.3}
