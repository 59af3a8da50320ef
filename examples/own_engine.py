"""An engine from outside the package: PocketSphinx, behind our readers, beamformer, enhancer and speech detector.

It is one class, with no front end and no frames of ours. It needs ``pip install pocketsphinx``.

    union-torch recognize sphinx call.m4a --plugin own_engine.py --enhance --json
    union-torch evaluate sphinx:orders.jsgf test.csv --plugin own_engine.py --noise ringtone --out results
"""

import re

from pocketsphinx import Decoder

from union_torch import register
from union_torch.systems import Word, WordEngine


@register("engine", "sphinx")
class Sphinx(WordEngine):
    """PocketSphinx, for any English, or as sphinx:FILE for a grammar."""

    sample_rate = 16_000

    def __init__(self, grammar=None):
        self.decoder = Decoder(loglevel="FATAL", **({"jsgf": grammar} if grammar else {}))

    def find(self, batch):  # Its waveforms are (windows, microphones, samples).
        windows = zip(batch.waveforms, batch.lengths, strict=True)
        return [self.words_in(waveform[:, :length].mean(0)) for waveform, length in windows]

    def words_in(self, samples):
        self.decoder.reinit_feat()  # Or it would remember the level and the noise of the last window.
        self.decoder.start_utt()
        self.decoder.process_raw((samples.clamp(-1, 1) * 32767).short().cpu().numpy().tobytes(), full_utt=True)
        self.decoder.end_utt()
        return [
            Word(re.sub(r"\(\d+\)$", "", part.word), part.start_frame / 100, (part.end_frame + 1) / 100)
            for part in self.decoder.seg() or ()
            if part.word[0].isalpha()  # The others are silence and noise.
        ]
