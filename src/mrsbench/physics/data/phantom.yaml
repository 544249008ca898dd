# A schematic brain for simulated MRSI. The values are our own, and only illustrative.
field_of_view_mm: [200, 220, 140]

# Ellipsoids, in coordinates that run from -1 to 1 across the field of view.
brain: {centre: [0, 0, 0], radii: [0.74, 0.84, 0.9]}
white_matter: {centre: [0, 0, 0], radii: [0.57, 0.67, 0.68]}
ventricles:
  - {centre: [-0.12, 0, 0], radii: [0.07, 0.3, 0.2]}
  - {centre: [0.12, 0, 0], radii: [0.07, 0.3, 0.2]}
lesion: {centre: [0.36, 0.3, 0], radii: [0.23, 0.23, 0.36]}

# Multiples of the typical concentrations in metabolites.yaml, and 1 for what is not listed.
factors:
  grey_matter: {Cr: 1.25, PCr: 1.15, Glu: 1.15, Gln: 1.2, GPC: 0.8, NAA: 1.1, NAAG: 0.6}
  white_matter: {Glu: 0.7, Gln: 0.8, GABA: 0.6, PCh: 1.2, NAAG: 1.6}
  lesion: {NAA: 0.3, NAAG: 0.3, Glu: 0.6, Gln: 1.7, GPC: 2, PCh: 3, mI: 1.3, Gly: 2.5, Lac: 7}
