_target_: mrsbench.evaluation.studies.activations.Activations
name: activations
layers: 4
count: 16 # spectra a stimulus
