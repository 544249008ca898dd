metabolites: [tNAA, tCho, Glx, mI, GABA]
header: {sequence: null, te_ms: null, frequency_mhz: null, bandwidth_hz: null} # null: the file's
