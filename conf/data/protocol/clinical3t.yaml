# invivo3t over the usual sequences and echo times, for one network that serves them all.
defaults: [invivo3t, _self_]

name: clinical3t
acquisition: {points: 1024}
window: {fft_points: 2048}
# Half as many points hold half as much noise.
snr: {range: [7, 220]}
other_sequences:
  - {sequence: press, te_ms: 35}
  - {sequence: slaser, te_ms: 30}
  - {sequence: slaser, te_ms: 35}
  - {sequence: steam, te_ms: 20}
  - {sequence: steam, te_ms: 8}
