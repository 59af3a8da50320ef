"""Four devices into one Whisper transcript, in a ``generate`` call of your own.

    python examples/whisper_union.py SPEECH_FILE

One device hears the speech. The others hear it late under loud noise, or are dead.
"""

import sys

import numpy as np
from transformers import AutoModelForSpeechSeq2Seq, AutoProcessor

from union_torch import nn
from union_torch.data import read_audio
from union_torch.systems import device_streams

NAME, RATE = "openai/whisper-tiny", 16_000
processor, model = AutoProcessor.from_pretrained(NAME), AutoModelForSpeechSeq2Seq.from_pretrained(NAME)

speech, rng = read_audio(sys.argv[1], RATE)[0], np.random.default_rng(0)
noisy = [np.roll(speech, late) + rng.normal(0, 3 * speech.std(), len(speech)) for late in (800, 2400)]
devices = np.stack([0 * speech, *noisy, speech])

streams = device_streams(devices, RATE)  # Optional: it adds a beamformer, and knows a dead device by its sound.
union = nn.TokenUnion(len(streams.sounds), log_odds=streams.log_odds)
features = processor(list(streams.sounds), sampling_rate=RATE, return_tensors="pt").input_features
tokens = model.generate(features, language="en", num_beams=2, logits_processor=[union])

text = processor.decode(tokens[0], skip_special_tokens=True).strip()
trust = union.along(tokens).trust[0].numpy() @ streams.sources  # (tokens, devices)
print(text, "\nThe share of each device:", trust.mean(0).round(2))
