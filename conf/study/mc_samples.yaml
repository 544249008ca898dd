# Lee's thesis, section 4.2.3, tries 5 to 200.
_target_: mrsbench.evaluation.studies.mc_samples.McSamples
name: mc_samples
samples: [1, 2, 5, 10, 20, 50, 100, 200]
count: 256 # validation spectra
