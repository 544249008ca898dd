# Lee's thesis, section 4.2.2, goes from half the low of each range to twice its high.
metabolite: NAA
beyond: 2
steps: 10
count: 64 # spectra a step
