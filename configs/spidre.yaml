# The speaker identifier of Ming, Lin and Smith (2006), section 4.2.
task: speakers
front_end:
  kind: frequency-filtered
  frame_length: 160
  hop_length: 80
  channels: 13
  bands: 6
  low_hz: 300
  high_hz: 3100
  normalize_level: false
  subtract_mean: true
model:
  gaussians: 32
scoring:
  default: posterior
  max_order: 6
training:
  initial_iterations: 1
