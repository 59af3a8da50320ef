# The conventional baseline for `speakers`: one cepstrum over all frequencies.
task: speakers
front_end:
  kind: fullband-mfcc
  frame_length: 400
  channels: 48
  coefficients: 30
model:
  gaussians: 16
scoring:
  default: product
training:
  initial_iterations: 1
  iterations: 4
  frames_per_gaussian: 20
  variance_floor: 0.1
