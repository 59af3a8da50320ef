# The conventional baseline for `digits`: one cepstrum over all frequencies.
task: words
front_end:
  kind: fullband-mfcc
  channels: 24
  coefficients: 13
model:
  states: 9
  silence_states: 2
  gaussians: 16
scoring:
  default: product
training:
  initial_iterations: 10
  iterations: 2
  frames_per_gaussian: 60
  variance_floor: 0.15
  speed_change: 0.08
