# A filter that turns down whatever does not fit the clean sound that it was trained on.
task: enhancement
front_end:
  kind: log-mel
  sample_rate: 16000
  frame_length: 512
  hop_length: 256
  channels: 64
  bands: 8
  deltas: 0
  floor_db: 50
model:
  gaussians: 256
training:
  initial_iterations: 1
  iterations: 4
  frames_per_gaussian: 60
  variance_floor: 0.015
  dev_share: 0
filter:
  least_depth: 2.5
