# After Lee's thesis, Figure 2-10, which states no concentrations: these are our own.
_target_: mrsbench.evaluation.studies.cases.Cases
name: tumour
metabolites: [tCho, Lac, tNAA, tCr, Glx, mI]
count: 96 # spectra a case
cases:
  high_choline:
    concentrations_mm: {tCho: [5, 10]}
  high_lactate:
    concentrations_mm: {Lac: [5, 15]}
  low_naa:
    concentrations_mm: {tNAA: [1, 4]}
  all_three:
    concentrations_mm:
      tCho: ${...high_choline.concentrations_mm.tCho}
      Lac: ${...high_lactate.concentrations_mm.Lac}
      tNAA: ${...low_naa.concentrations_mm.tNAA}
  with_lipids:
    concentrations_mm: ${..all_three.concentrations_mm}
    protocol: {artefacts: {lipids: {probability: 1, height: [1, 3]}}}
