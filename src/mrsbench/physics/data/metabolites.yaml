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
