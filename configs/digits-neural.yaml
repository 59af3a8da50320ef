# Strings of words, with a small network for each of 5 bands in place of the Gaussians.
task: words
front_end:
  kind: subband-mfcc
  channels: 30
  bands: 5
  coefficients: 6
  separate_deltas: false
model:
  kind: network
  states: 9
  silence_states: 2
  gaussians: 16
  hidden: 512
  layers: 2
  context: 8
scoring:
  default: adaptive
training:
  initial_iterations: 10
  iterations: 2
  frames_per_gaussian: 60
  variance_floor: 0.05
  speed_change: 0.08
gradient:
  epochs: 4
  objective: frame
  learning_rate: 0.003
  batch_frames: 1024
  dropout: 0.1
  stream_dropout: 0.1
