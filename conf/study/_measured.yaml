header: {sequence: null, te_ms: null, frequency_mhz: null, bandwidth_hz: null} # null: the file's
pulses: null # a preset or a file, as for quantify; null: by the scan's manufacturer
