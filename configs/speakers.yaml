# Closed-set speaker identification on subband cepstra: 6 static and 6 delta streams.
task: speakers
front_end:
  kind: subband-mfcc
  frame_length: 400
  channels: 48
  bands: 6
  coefficients: 6
model:
  gaussians: 16
scoring:
  default: adaptive
  compensation: pmc-broad
training:
  initial_iterations: 1
  iterations: 4
  frames_per_gaussian: 20
  variance_floor: 0.1
