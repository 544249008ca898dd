defaults: [_measured, _self_]

metabolites: [tNAA, tCho, Glx, mI, GABA]
