_target_: mrsbench.evaluation.studies.bias.BiasStudy
name: bias
count: 1536 # test spectra
metabolites: [Glu, Gln, Asp, GABA]
# Rizzo's section 2.4.
clipped:
  - {range: [0.2, 0.8]}
  - {range: [0.2, 0.8], snr: 20}
  - {range: [0.4, 0.6]}
