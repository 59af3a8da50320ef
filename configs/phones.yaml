# Any words that a dictionary can spell: phones in context, and a network whose bands meet in a union.
task: words
front_end:
  kind: log-mel
  sample_rate: 16000
  frame_length: 512
  hop_length: 256
  channels: 64
  bands: 1
  deltas: 0
  normalize_level: false
units:
  kind: phones
  dictionary: cmudict
  classes: 700
model:
  kind: phone-network
  states: 2
  hidden: 224
  layers: 6
scoring:
  default: product
training:
  initial_iterations: 10
  dev_share: 0.03
gradient:
  epochs: 9
  learning_rate: 0.006
  batch_frames: 5400
search:
  beam: 100
constants:
  window_seconds: 15
  window_margin: 2
confidence:
  threshold: 0.4
  text_misfit: 0.148
  text_slope: 15.4
  word_misfit: 0.146
  word_slope: 23.9
