"""Several microphones into wav2vec2: MonitoredUnion beside the simple rules. Figures are word error rates, in %.

    UNION_TORCH_DATA=FOLDER python benchmarks/microphones.py [--only SUITE...] [--work DIR]

FOLDER holds librispeech/, noise/ and array/. The network's outputs are kept in the work folder.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import scenes
import torch
import torchaudio
from corpora import Bench, main
from pretrained import RATE, logits, sentences, spell, word_errors

from union_torch import nn
from union_torch.data import Noise, read_audio, read_channels
from union_torch.functional import align_streams


def _entropies(scores: torch.Tensor) -> torch.Tensor:
    return torch.special.entr(scores.softmax(1)).sum(1)


def _envelope_variance(channels: np.ndarray) -> int:
    """The choice of a channel by envelope variance: echo and noise flatten envelopes."""
    log_mel = (torchaudio.transforms.MelSpectrogram(RATE, n_mels=40)(torch.tensor(channels)) + 1e-6).log()
    variances = ((log_mel - log_mel.mean(-1, keepdim=True)) / 3).exp().var(-1)
    return int((variances / variances.amax(0)).sum(-1).argmax())


# Each takes logits (frames, letters, microphones), and the audio.
RULES = {
    "first microphone": lambda x, _: x[..., 0],
    "mean of logits": lambda x, _: x.mean(-1),
    "median": lambda x, _: x.quantile(0.5, -1),
    "inverse-entropy weights": lambda x, _: (x.softmax(1) / (_entropies(x)[:, None] + 1e-6)).sum(-1),
    "stream of least entropy": lambda x, _: x[..., _entropies(x).mean(0).argmin()],
    "envelope variance": lambda x, audio: x[..., _envelope_variance(audio)],
    "AdaptiveUnion": lambda x, _: nn.AdaptiveUnion()(x[None])[0],
    "MonitoredUnion": lambda x, _: nn.MonitoredUnion()(x[None])[0],
    "MonitoredUnion, causal": lambda x, _: nn.MonitoredUnion(causal=True)(x[None])[0],
    "MonitoredUnion, aligned": lambda x, _: nn.MonitoredUnion()(align_streams(x[None], 15))[0],
}


def _compare(bench: Bench, heard: Sequence[Mapping[str, np.ndarray]], truths: Sequence[str]) -> Iterator[dict]:
    guesses = defaultdict(list)
    for recordings in heard:
        for scene, channels in recordings.items():
            scores = torch.stack([logits(bench.work, channel) for channel in channels], -1)
            for name, rule in RULES.items():
                guesses[name, scene].append(spell(rule(scores, channels)))
    for name in RULES:
        errors = {scene: word_errors(truths, guesses[name, scene]) for scene in heard[0]}
        yield {"rule": name, "words": len(" ".join(truths).split())} | errors


def _simulated(bench: Bench, simulate: Callable, count: int) -> Iterator[dict]:
    (audio, truths), noise = (
        sentences(bench.data / "librispeech/test-clean", 40),
        Noise.parse(bench.noise("wide"), RATE),
    )
    heard = [
        simulate(audio[turn], [audio[(turn + step) % 40] for step in (7, 13, 19)], noise, turn) for turn in range(count)
    ]
    yield from _compare(bench, heard, truths[:count])


def microphones(bench: Bench) -> Iterator[dict]:
    yield from _simulated(bench, scenes.mixed, 22)


def rooms(bench: Bench) -> Iterator[dict]:
    yield from _simulated(bench, scenes.in_rooms, 14)


def array(bench: Bench) -> Iterator[dict]:
    """One real sentence on four microphones. The truth is what wav2vec2 makes of the headset."""
    channels, (headset, _) = (
        read_channels(bench.data / "array/kinect.flac", RATE)[0],
        read_audio(bench.data / "array/headset.flac", RATE),
    )
    broken = np.concatenate(
        [0 * channels[:1], np.random.default_rng(0).normal(channels[1:3], 2 * channels.std()), channels[3:]]
    )
    heard = {"as recorded": channels, "one dead, two in noise": broken.astype(np.float32)}
    yield from _compare(bench, [heard], [spell(logits(bench.work, headset))])


if __name__ == "__main__":
    main(__doc__, microphones, rooms, array)
