"""What a phone network is trained on, and by."""

from itertools import groupby, product

import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy

from tests.helpers import assert_close
from union_torch import Config, _distributed, load, nn
from union_torch.systems.sound.chain import SignalChain
from union_torch.systems.sound.recordings import check_recordings
from union_torch.training.corpus import Augmentation
from union_torch.training.data import make_corpus
from union_torch.training.fitting import Fitter
from union_torch.training.phones import sequences
from union_torch.training.phones.alignment import align
from union_torch.training.phones.distortions import Distortions
from union_torch.training.phones.frames import train_further
from union_torch.training.phones.generated_rooms import random_room
from union_torch.training.phones.muon import Muon
from union_torch.training.phones.recorded_noise import variations
from union_torch.training.phones.tape import Tape


@pytest.mark.parametrize("shape", [(8, 20), (20, 8)])
def test_muon_steps_as_torch_does(shape):
    ours, theirs = (torch.nn.Parameter(torch.ones(shape)) for _ in range(2))
    optimizers = (
        Muon([ours], [torch.nn.Parameter(torch.zeros(1))], 0.1, 0.05),
        torch.optim.Muon([theirs], 0.1, 0.05, 0.9, adjust_lr_fn="match_rms_adamw"),
    )
    for gradient in torch.randn(3, *shape):
        ours.grad, theirs.grad = gradient.clone(), gradient.clone()
        for optimizer in optimizers:
            optimizer.step()
    assert_close(ours, theirs, 0.01)


@pytest.mark.parametrize(("rate", "hard"), [(8000, False), (16_000, True)])
def test_distortions_are_finite_follow_the_gain_and_differ_by_row(rate, hard):
    distortions = Distortions(nn.LogMel(sample_rate=rate, frame_length=512), 12, seed=0)
    distortions.hard = distortions.harder = hard
    spectra = (3 * torch.randn(1, 40, 24)).expand(48, -1, -1)
    heard = []
    for gain in (0, -8):
        torch.manual_seed(1)
        heard.append(distortions(spectra + gain) - gain)
    assert_close(*heard, 1e-2)
    assert heard[0].isfinite().all()
    assert len(heard[0].mean((1, 2)).unique()) == 48


def test_generated_rooms_have_the_decays_and_distances_that_they_claim():
    from pyroomacoustics.experimental import measure_rt60

    rooms = [random_room(16_000, np.random.default_rng(seed)) for seed in range(60)]
    np.testing.assert_allclose(np.linalg.norm(rooms, axis=1), 1, rtol=1e-5)
    echoes_db = np.array([10 * np.log10(1 / room[0] ** 2 - 1) for room in rooms])
    assert -8.5 < echoes_db.min() < -5 < 10 < echoes_db.max() < 14
    seconds = np.array([measure_rt60(room[1:], 16_000, decay_db=20) for room in rooms])
    assert 0.08 < seconds.min() < 0.2 < 0.8 < seconds.max() < 1.6


@pytest.mark.parametrize("hard", [False, True])
def test_the_rows_of_a_tape_keep_their_classes_in_step_with_their_sound(rows, tmp_path, hard):
    english = load("english")
    corpus = make_corpus(english, check_recordings(SignalChain(english), rows), tmp_path, [Augmentation()])
    tape = Tape(english, corpus.as_waveforms(), align(english, corpus, False), tmp_path / "tape", 0, hard)
    losses = np.zeros(5)
    for epoch in range(2):
        spectra, classes = tape[epoch, 0]
        logits = english.acoustic_model(spectra, torch.full((len(spectra),), spectra.shape[1])).mT
        losses += [cross_entropy(logits, classes.roll(shift, 1)).item() for shift in range(-2, 3)]
    assert losses.argmin() == 2
    assert torch.equal(tape[1, 0][0], spectra)


def test_only_a_wordless_row_is_drowned():
    distortions, rises = Distortions(nn.LogMel(sample_rate=8000, frame_length=256), 12, seed=0), []
    distortions.harder = True
    for wordless in (None, torch.arange(200) >= 100):
        torch.manual_seed(0)
        rises.append(distortions(torch.zeros(200, 30, 24), wordless).amax((1, 2)).view(2, -1).mean(1).tolist())
    assert rises[1][0] == pytest.approx(rises[0][0], abs=0.7)
    assert rises[1][1] > rises[0][1] + 2


@pytest.mark.parametrize(("seconds", "count"), [(0.1, 1), (3, 1), (11, 12)])
def test_variations_of_a_tone_are_tones_near_it(seconds, count):
    tone = np.pad(np.sin(2 * np.pi * 1000 * np.arange(int(8000 * seconds)) / 8000, dtype=np.float32), 80_000)
    sounds = np.array(list(variations([tone] * 5, 8000, 8000, np.random.default_rng(0))))
    assert sounds.shape == (5 * count, 8000)
    np.testing.assert_allclose(sounds.std(1), 1, rtol=1e-3)
    hz = abs(np.fft.rfft(sounds)).argmax(1)
    assert 645 <= hz.min() < hz.max() - 100 < hz.max() <= 1555


@pytest.mark.parametrize("arcs", [2, 99])
def test_the_sequence_loss_is_that_of_every_path_counted_out(arcs, monkeypatch):
    monkeypatch.setattr(sequences, "_COMMON_ARCS", arcs)
    loss = sequences.SequenceLoss(np.random.default_rng(0).integers(3, size=60).repeat(2).astype(np.int16), 3)
    assert_close(loss.log_pairs.exp().sum(1), torch.ones(3))
    scores, classes = 3 * torch.randn(3, 5, 3), torch.tensor([[0, 0, 2, 1, 1], [1, 1, 1, 1, 1], [0, 1, 0, 2, 0]])
    paths, expected = torch.tensor(list(product(range(3), repeat=5))), 0
    strings = [[key for key, _ in groupby(path)] for path in paths.tolist()]
    for own, truth in zip(scores, classes.tolist(), strict=True):
        totals = sequences._SCALE * own[range(5), paths].sum(1) + loss.log_pairs[paths[:, :-1], paths[:, 1:]].sum(1)
        right = [string == [key for key, _ in groupby(truth)] for string in strings]
        expected += totals.logsumexp(0) - totals[right].logsumexp(0)
    assert_close(loss(scores, classes), expected / 15 / sequences._SCALE, 1e-4)


def test_another_round_fits_the_speech_that_it_is_given(rows, tmp_path):
    english = load("english")
    english.config = Config.load(
        "phones", {"gradient.epochs": 1, "gradient.learning_rate": 5e-4, "gradient.batch_frames": 900}
    )
    corpus = make_corpus(english, check_recordings(SignalChain(english), rows), tmp_path, [Augmentation()])
    spectra, classes = Tape(english, corpus.as_waveforms(), align(english, corpus), tmp_path / "tape", 9, False)[0, 0]

    def misfit():
        logits = english.acoustic_model(spectra, torch.full((len(spectra),), spectra.shape[1]))
        return cross_entropy(logits.mT, classes).item()

    before, hiss = misfit(), np.random.default_rng(0).standard_normal((8, 4000), np.float32)
    train_further(english.requires_grad_(), corpus, hiss, 1, Fitter(_distributed.launch("cpu"), "", metrics=tmp_path))
    assert misfit() < 0.9 * before
    assert (tmp_path / "steady").is_dir()
    assert (tmp_path / "sequences").is_dir()
