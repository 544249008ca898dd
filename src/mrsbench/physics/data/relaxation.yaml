# T1 and T2 of the metabolites in the healthy brain, in ms. Where a paper gives several regions or
# tissues, this is their mean. A sum stands for its parts, with the times of its main singlet, and
# `other` for all that are not listed.
#
# The papers' T2 are taken from the database of Gudmundson et al., Anal Biochem 2023;676:115227
# (github.com/agudmundson/mrs-database), and their T1, with Wyss's T2, from the table in Osprey's
# OspreyQuantify.m (github.com/schorschinho/osprey).

# T2: Rutgers et al. 2002, doi:10.1002/nbm.762. T1 and `other` are round, typical values.
- field_tesla: 1.5
  species: human
  t1_ms: {other: 1300}
  t2_ms: {tNAA: 336, tCr: 219, tCho: 352, other: 250}

# T1: Mlynarik et al., NMR Biomed 2001;14:325, and for GABA Puts et al., J Magn Reson Imaging
# 2013;37:999. T2 of tNAA, tCho, Glx and mI: Ganji et al. 2012, doi:10.1002/nbm.1767; of lactate:
# Dacko et al. 2021, doi:10.1002/mrm.28500; of the rest: Wyss et al., Magn Reson Med 2018;80:452.
- field_tesla: 3.0
  species: human
  t1_ms: {tNAA: 1410, tCr: 1350, tCho: 1190, Glx: 1220, mI: 1120, GABA: 1310, other: 1265}
  t2_ms:
    {tNAA: 284, tCr: 156, tCho: 233, Glx: 181, mI: 197, Lac: 171, Asc: 144, Asp: 124, GABA: 89,
     Glc: 129, Gly: 122, GSH: 117, PE: 130, sI: 143, Tau: 113, other: 155}

# T1: doi:10.1002/mrm.24352. T2: Marjanska et al., doi:10.1002/nbm.1754; of Glx: Li et al. 2019,
# doi:10.1371/journal.pone.0215210. GABA: Andreychenko et al., doi:10.1002/nbm.2997.
- field_tesla: 7.0
  species: human
  t1_ms: &human_7t_t1
    {tNAA: 1805, tCr: 1760, tCho: 1415, Glx: 1680, mI: 1235, GABA: 1334, GSH: 1100, PE: 1315,
     sI: 1270, Tau: 2120, other: 1507}
  t2_ms:
    {tNAA: 155, tCr: 107, tCho: 153, Glx: 112, mI: 111, GABA: 87, GSH: 79, sI: 105, Tau: 97,
     other: 128}

# T2: Murali-Manohar et al., Magn Reson Med 2020;84:542; `other` is a round value. T1 is that at 7 T.
- field_tesla: 9.4
  species: human
  t1_ms: *human_7t_t1
  t2_ms: {tNAA: 111, tCr: 100, tCho: 90, mI: 90, Asp: 54, other: 90}

# T2: Xin et al., doi:10.1002/nbm.1205; `other` is a round value. T1 is the mean of 20 metabolites
# in the rat at 17.2 T (Lopez-Kolkovsky et al., doi:10.1002/mrm.25602), as it grows little with field.
- field_tesla: 9.4
  species: rodent
  t1_ms: {other: 1721}
  t2_ms: {tNAA: 202, tCr: 113, tCho: 178, mI: 148, GABA: 105, Glc: 104, PE: 96, Tau: 93, other: 100}

# T2: Xin et al., doi:10.1007/s10334-013-0378-3; `other` is a round value. T1 is as above.
- field_tesla: 14.1
  species: rodent
  t1_ms: {other: 1721}
  t2_ms: {tNAA: 142, tCr: 107, tCho: 148, mI: 97, Tau: 82, other: 90}
