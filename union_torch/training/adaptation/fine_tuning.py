"""Fitting a phone network to a voice, while keeping it near what it was."""

import copy
from itertools import count, islice

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, one_hot

from union_torch.functional import viterbi
from union_torch.functional.features import frame_mask
from union_torch.systems import Recognizer
from union_torch.training.corpus import Corpus
from union_torch.training.phones.distortions import Distortions

_RATE, _EPOCHS, _MOST_STEPS = 3e-4, 20, 400
_KEPT = 0.4  # The share of each target that is the network's own first opinion.
_DISTORTED, _SOUNDS = 0.5, 50  # The share of steps in generated noise, so that it does not forget noise.


def fine_tune(system: Recognizer, corpus: Corpus) -> None:
    """A recording with no words learns the classes that the network gave it at first, but in distorted copies."""
    first, network = copy.deepcopy(system), system.acoustic_model
    steps = min(_EPOCHS * len(corpus), max(_MOST_STEPS, len(corpus)))
    order = (index for epoch in count() for index in np.random.default_rng(epoch).permutation(len(corpus)).tolist())
    trained = [own for own in network.parameters() if own.requires_grad]
    optimizer, distortions = torch.optim.Adam(trained, _RATE), Distortions(system.front_end, _SOUNDS, 0)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / 5, 1 - step / steps))
    lessons: dict[int, Tensor] = {}
    with torch.random.fork_rng([system.device] if system.device.type == "cuda" else []):
        torch.manual_seed(0)
        for index in islice(order, steps):
            spectra, lengths, _ = corpus.batch(index).to(system.device)
            present = frame_mask(lengths, spectra.shape[1])
            if index not in lessons:
                lessons[index] = _targets(first, corpus, index)[present].half()
            if torch.rand((), device="cpu") < _DISTORTED:
                spectra = distortions(spectra.where(present[..., None], spectra[present].amin()))
            optimizer.zero_grad()
            cross_entropy(network(spectra, lengths)[present], lessons[index].float()).backward()
            torch.nn.utils.clip_grad_norm_(trained, 1.0)
            optimizer.step()
            schedule.step()
    optimizer.zero_grad()


@torch.no_grad()
def _targets(system: Recognizer, corpus: Corpus, index: int) -> Tensor:
    spectra, lengths, graphs = corpus.batch(index).to(system.device)
    assert graphs.columns is not None
    log_posteriors = system.acoustic_model(spectra, lengths).log_softmax(-1)
    paths = viterbi(log_posteriors - system.acoustic_model.log_prior, system.weigh(graphs), lengths).paths
    aligned = one_hot(graphs.columns.gather(1, paths.clamp_min(0)), system.num_classes).float()
    known = [bool(recording.truth) or recording.utterance.text is not None for recording in corpus.recordings(index)]
    targets = aligned.where(torch.tensor(known, device=system.device)[:, None, None], (2 * log_posteriors).softmax(-1))
    return targets.lerp(log_posteriors.exp(), _KEPT)
