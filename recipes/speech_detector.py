"""Train the network that finds speech.

    python recipes/speech_detector.py DATA WORK SOUNDS [--steps N] [--rate R] [--start WEIGHTS]

DATA holds librispeech/, librispeech-more/, speechocean/, an4/ and sounds/. SOUNDS is what more_sounds.py made.
The weights are written to WORK/speech-detector.safetensors.
"""

from argparse import ArgumentParser
from pathlib import Path

import torch
from english import training_corpus
from safetensors.torch import load_file, save_file
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, max_pool1d, softplus

import union_torch
from union_torch._progress import track
from union_torch.data import read_audio
from union_torch.data.folders import find_audio
from union_torch.nn.speech_network import CHANNELS, STRIDE, SpeechNetwork
from union_torch.training.phones.alignment import align
from union_torch.training.phones.distortions import Distortions, loudness
from union_torch.training.phones.muon import Muon
from union_torch.training.phones.tape import Tape

_TEST_AMBIENCES = ("birds", "coffee-shop", "fireplace", "train")
# What is added, to what share of the rows, and between which SNRs in dB. A row with no speech has the first or a crowd.
_NOISES = (("sound", 0.7, -8, 22), ("sound", 0.15, 5, 22), ("sound", 0.4, 15, 50), ("crowd", 0, 3, 20))
_CAUTION = 0.7  # Off the log-odds, so that few of the dev sounds reach the default thresholds.
_NO_SPEECH, _PART_SPEECH, _DIGITAL_SILENCE = 0.35, 0.35, 0.15
_GATED = 0.2  # The share of the rows whose pauses are hushed, as by a noise gate.


def split_sounds(data: Path) -> dict[str, list[Path]]:
    """ESC-10's third fold and four ambiences are for testing. Of the rest, one source in five is for tuning."""
    splits: dict[str, list[Path]] = {"train": [], "dev": [], "test": []}
    for path in find_audio(data / "sounds" / "events"):
        fold, source, _ = path.stem.split("-")
        splits["test" if fold == "3" else "train" if int(source) % 5 else "dev"].append(path)
    for path in find_audio(data / "sounds" / "ambience"):
        splits["test" if path.stem in _TEST_AMBIENCES else "train"].append(path)
    return splits


class Scenes(Distortions):
    """Speech with long pauses, or none at all, among generated and recorded sounds and crowds."""

    def __init__(self, front_end: union_torch.nn.FeatureExtractor, recorded: list[Path]) -> None:
        super().__init__(front_end, 2400, seed=0)
        self.add_sounds(front_end, (read_audio(path, front_end.sample_rate)[0] for path in recorded), seed=0)

    def forward(self, log_mel: Tensor, speaking: Tensor) -> tuple[Tensor, Tensor]:
        """The spectra that are heard, and which of their frames still hold the speech."""
        voices, kind = self._warp(log_mel, 0.08).exp(), self._uniform(log_mel, 0, 1)
        kept = (kind > _NO_SPEECH + _PART_SPEECH) | ((kind > _NO_SPEECH) & self._stretch(log_mel))
        gated, near = self._chance(log_mel, _GATED), max_pool1d(speaking[:, None].float(), 3, 1, 1).mT > 0
        hush = (gated * self._uniform(log_mel, -14, -3)).exp()
        speech, level = self._in_room(voices * kept * torch.where(near, 1, hush), 0.2), loudness(voices)
        ripple = torch.randn_like(log_mel) / self.widths.clamp_min(1).sqrt()
        noise = hush * level * (self._uniform(log_mel, -16, -8) + self._curve(log_mel, 4) + ripple).exp()
        crowded = self._chance(log_mel, 0.12) | (self._chance(log_mel, 0.15) & (kind < _NO_SPEECH))
        for name, share, low_db, high_db in _NOISES:
            chosen = crowded if name == "crowd" else self._chance(log_mel, share) | ((kind < _NO_SPEECH) & (low_db < 0))
            chosen = chosen & ~(gated & (kind > _NO_SPEECH))
            if len(rows := (chosen & ~(crowded & (low_db < 0))).flatten().nonzero()[:, 0]):
                power = self._babble(voices, rows, 8 + len(rows) % 8) if name == "crowd" else self._sound(voices[rows])
                noise[rows] += power * level[rows] * 10 ** (-self._uniform(power, low_db, high_db) / 10)
        live = ~self._chance(log_mel, _DIGITAL_SILENCE) | self._stretch(log_mel)
        heard = self._through_channel(self._add(speech, noise, level)).where(live, -46)
        return heard[..., :CHANNELS], speaking & (kept & live)[..., 0]

    def _stretch(self, like: Tensor) -> Tensor:
        """True for 0.3 s or more of each row."""
        frames = torch.arange(like.shape[1])[:, None]
        return (frames - self._uniform(like, 10, len(frames) - 10)).abs() < self._uniform(
            like, 10, 10 + len(frames) / 2
        )


def make_tape(english: union_torch.Recognizer, data: Path, work: Path) -> Tape:
    """The speech that ``english`` learnt from, as it aligns it."""
    corpus = training_corpus(english, data, work)
    return Tape(english, corpus.as_waveforms(), align(english, corpus, progress=True), work / "tape", seed=0, hard=True)


def loss(log_odds: Tensor, speaking: Tensor) -> Tensor:
    """Of each step, and of each row's surest step, which is what decides whether a stretch is kept."""
    steps = max_pool1d(speaking[:, None].float(), STRIDE, ceil_mode=True)
    steps = -max_pool1d(-max_pool1d(steps, 3, 1, 1), 3, 1, 1)[:, 0]  # The closure of a stop is speech too.
    count, far = steps.sum(1), max_pool1d(steps[:, None], 7, 1, 3)[:, 0] == 0
    missed = softplus(-log_odds.masked_fill(steps == 0, -30).amax(1)) * (count > 2)
    false = softplus(log_odds.masked_fill(~far, -30).amax(1))
    return binary_cross_entropy_with_logits(log_odds, steps) + 0.3 * (missed + false).mean()


def train(
    english: union_torch.Recognizer, tape: Tape, scenes: Scenes, steps: int, rate: float, start: Path | None
) -> SpeechNetwork:
    """Naming the phone is a second task, which makes it learn what speech is made of."""
    network, enhancer = SpeechNetwork(), union_torch.load("speech-enhancer")
    prior = enhancer.gmm.requires_grad_(False)
    network.set_prior(prior.means[0] + enhancer.front_end.reference_levels, prior.log_variances[0])
    if start is not None:
        network.load_state_dict(load_file(start))
        network.output.bias.data += _CAUTION
    phones, tying = torch.zeros(english.num_classes, dtype=torch.long), torch.tensor(english.phones.tying).long()
    phones[tying] = 1 + torch.arange(tying.shape[1])[:, None, None].expand_as(tying)
    namer = torch.nn.Linear(network.output.in_features, int(phones.max()) + 1)
    matrices = [own for own in network.parameters() if own.dim() == 2 and len(own) > 1]
    others = [own for own in (*network.parameters(), *namer.parameters()) if own not in set(matrices)]
    optimizer = Muon(matrices, others, rate, 0.05)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / 100, 1 - step / steps))
    for step in track(range(steps), "Training", True):
        spectra, classes = tape[divmod(step, len(tape))]
        heard, speaking = scenes(spectra, phones[classes] > 0)
        hidden = network.encode(heard, torch.full((len(heard),), heard.shape[1]))
        named = (phones[classes] * speaking)[:, 1::STRIDE]
        naming = cross_entropy(namer(hidden[:, : named.shape[1]]).mT, named)
        optimizer.zero_grad()
        (loss(network.output(hidden)[..., 0], speaking) + 0.2 * naming).backward()
        torch.nn.utils.clip_grad_norm_([*matrices, *others], 1.0)
        optimizer.step()
        schedule.step()
    network.output.bias.data -= _CAUTION
    return network


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("sounds", type=Path)
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--rate", type=float, default=0.006, help="the peak of the learning rate")
    parser.add_argument("--start", type=Path, help="weights to go on from")
    arguments = parser.parse_args()
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    english = union_torch.load("english")
    tape = make_tape(english, arguments.data, arguments.work)
    tape.apart = 0.6
    scenes = Scenes(english.front_end, 16 * split_sounds(arguments.data)["train"] + 3 * find_audio(arguments.sounds))
    network = train(english, tape, scenes, arguments.steps, arguments.rate, arguments.start)
    save_file(network.state_dict(), arguments.work / "speech-detector.safetensors")
