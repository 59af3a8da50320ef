# Strings of words from a small vocabulary, on subband cepstra: 5 static and 5 delta streams.
task: words
front_end:
  kind: subband-mfcc
  channels: 30
  bands: 5
  coefficients: 4
model:
  states: 9
  silence_states: 2
  gaussians: 16
scoring:
  default: adaptive
  compensation: pmc-mask
training:
  initial_iterations: 10
  iterations: 2
  frames_per_gaussian: 60
  variance_floor: 0.15
  speed_change: 0.08
gradient:
  epochs: 2
