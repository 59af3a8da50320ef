# The digit recogniser of Ming, Lin and Smith (2006), section 4.1. The paper does not describe its silence model.
task: words
front_end:
  kind: subband-mfcc
  frame_length: 256
  hop_length: 128
  channels: 30
  bands: 5
  coefficients: 3
  normalize_level: false
model:
  states: 10
  silence_states: 3
  gaussians: 8
scoring:
  default: posterior
  max_order: 5
