"""Four microphones into a pretrained wav2vec2: one is good, two are in loud noise, and one is dead.

pip install transformers
python microphones.py SPEECH.wav
"""

import sys

import torch
from transformers import AutoModelForCTC, AutoProcessor

from union_torch import nn
from union_torch.data import read_audio

NAME = "facebook/wav2vec2-base-960h"
processor, network = AutoProcessor.from_pretrained(NAME), AutoModelForCTC.from_pretrained(NAME, use_safetensors=True)

torch.manual_seed(0)
speech = torch.tensor(read_audio(sys.argv[1], 16_000)[0])
noisy = speech + 2 * speech.std() * torch.randn(2, len(speech))
microphones = torch.stack([noisy[0], 0 * speech, speech, noisy[1]])

with torch.no_grad():
    logits = network(**processor(list(microphones.numpy()), sampling_rate=16_000, return_tensors="pt")).logits
united, trust, _ = nn.MonitoredUnion(dim=1).with_trust(logits[None])  # (batch, microphones, frames, letters)

texts = {"good microphone": logits[2], "mean": logits.mean(0), "union": united[0]}
texts = {name: processor.decode(scores.argmax(-1)) for name, scores in texts.items()}
for name, text in texts.items():
    print(f"{name}: {text}")
print("trust in each microphone:", trust[0].mean(0).numpy().round(2))
