sums:
  tNAA: [NAA, NAAG]
  tCr: [Cr, PCr]
  tCho: [GPC, PCh, Cho]
  Glx: [Glu, Gln]

# Other spellings, matched whatever their letter case. MM is a whole macromolecule spectrum.
aliases:
  2HG: [2-HG, HG]
  Ace: [Act, Acetate]
  Cr: [Cre, Creatine]
  Eth: [EA, Etn]
  Gly: [Glyc]
  mI: [Ins, mIns, m-Ins, Myo, myo-Ins]
  MM: [Mac, MMol, MMBL, MM_meas, MMexp, Macromolecules]
  PCh: [PCho, PC]
  PE: [PEth, PEtn]
  sI: [sIns, Scyllo, s-Ins]

singlets_ppm: {tNAA: 2.008, tCr: 3.028, tCho: 3.21}

# What a basis for the brain holds unless told otherwise, with a typical concentration in mM.
brain:
  {Ala: 0.5, Asc: 1, Asp: 2, Cr: 4.5, GABA: 1.3, Glc: 1.2, Gln: 3, Glu: 10, Gly: 0.7, GPC: 1,
   GSH: 1.5, Lac: 0.6, mI: 6.5, NAA: 11, NAAG: 1.3, PCh: 0.6, PCr: 4, PE: 1.5, sI: 0.3, Tau: 1.8}
