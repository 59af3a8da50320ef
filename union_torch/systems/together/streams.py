"""Which views of a few seconds of an event are worth running a costly network on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from union_torch._torch_state import standard_torch
from union_torch.systems.sound.detector import SpeechDetector
from union_torch.systems.sound.inputs import Audio, with_own_rate
from union_torch.systems.sound.room_stages import MaskedMVDR
from union_torch.systems.together.clocks import Clock, find_clocks, find_matches, onsets

_MOST_STREAMS = 4
_SPEECH, _MOST_SPEECH, _LEAST_SPEECH = (
    0.45,
    12.0,
    -2.0,
)  # The weight of the detector's log-odds, and two bounds on them.
_MISSING, _NEARBY = 16.0, 5  # What missing all the speech costs, and by how many steps a device may be out of step.
_OUTSIDER = -3.0  # For a device that hears something else than most.
_CENTRAL, _BY_CHANCE = 2.0, 5.0  # In choosing, the weight of the log of how much a device shares with the others.


class DeviceStreams(NamedTuple):
    """Sounds to give a network, and what ``TokenUnion`` should know of them.

    Attributes:
        sounds: ``(streams, samples)``.
        log_odds: Of each one's being clean, by its sound alone.
        sources: The share of each device in each, ``(streams, devices)``.
    """

    sounds: np.ndarray
    log_odds: Tensor
    sources: np.ndarray


def device_streams(audio: Audio, sample_rate: int | None = None) -> DeviceStreams:
    """Up to four streams from the channels of a short recording, which need not be in step.

    One is a beamformer over the devices that hear the same thing, if any do. The rest are the most promising devices.
    """
    return choose_streams(*with_own_rate(audio, sample_rate), 1, torch.device("cpu"))


@standard_torch(grad=False)
def choose_streams(channels: np.ndarray, rate: int, views: int, device: torch.device) -> DeviceStreams:
    """``channels`` hold all the devices as they came, and then each further view of all."""
    devices, heard = len(channels) // views, _log_odds(channels, rate, device)
    speech = _speech(heard, heard)
    own, merit, beam = np.tile(np.eye(devices), (views, 1)), _SPEECH * speech, None
    log_odds, live = merit.copy(), np.flatnonzero(speech[:devices] > _LEAST_SPEECH)
    if matches := find_matches([onsets([channels[number]], rate) for number in live]) if len(live) > 1 else []:
        group = {number: clock for number, clock in zip(live, find_clocks(matches, len(live)), strict=True) if clock}
        shared, inside = np.full(devices, _BY_CHANCE), np.isin(np.arange(devices), [*group])
        for match in matches:
            shared[live[[match.first, match.second]]] += match.sureness
        log_odds, merit = log_odds + own @ np.where(inside, 0, _OUTSIDER), merit + own @ (_CENTRAL * np.log(shared))
        beam = _steer(channels[[*group]], [*group.values()], rate, device)[None]
    chosen = np.sort(np.argsort(-merit, kind="stable")[: _MOST_STREAMS - (beam is not None)])
    sounds, log_odds, sources = channels[chosen], log_odds[chosen], own[chosen]
    if beam is not None:
        shares = inside * np.exp(_SPEECH * speech[:devices])
        sounds, sources = np.concatenate([sounds, beam]), np.vstack([sources, shares / shares.sum()])
        log_odds = np.append(log_odds, _SPEECH * _speech(_log_odds(beam, rate, device), heard))
    return DeviceStreams(sounds, torch.from_numpy(log_odds).float(), sources)


def _log_odds(channels: np.ndarray, rate: int, device: torch.device) -> np.ndarray:
    """The detector's, ``(channels, steps)``, of which there is at least one."""
    found = np.array(SpeechDetector(device).log_odds(list(channels[:, None]), rate), float)
    return found if found.size else np.zeros((len(channels), 1))


def _speech(own: np.ndarray, everyone: np.ndarray) -> np.ndarray:
    """Each one's log-odds in its surer half, which fall with noise and echo, less for the speech that it misses."""
    nearby = sliding_window_view(np.pad(own, ((0, 0), (_NEARBY, _NEARBY)), "edge"), 2 * _NEARBY + 1, 1).max(-1)
    spoken = everyone.max(0) > -_LEAST_SPEECH
    missed = ((nearby < _LEAST_SPEECH) & spoken).sum(1) / max(1, spoken.sum())
    return (np.sort(own)[:, own.shape[1] // 2 :].mean(1) - _MISSING * missed).clip(-_MOST_SPEECH, _MOST_SPEECH)


def _steer(channels: np.ndarray, clocks: Sequence[Clock], rate: int, device: torch.device) -> np.ndarray:
    samples = channels.shape[1]
    in_step = [
        np.pad(own, (round(clock.start * rate), 0))[:samples] for own, clock in zip(channels, clocks, strict=True)
    ]
    beamformer = MaskedMVDR(rate)
    beamformer.minds_talkers = False  # The devices are streams too.
    return beamformer(torch.from_numpy(np.stack(in_step)).to(device)[None])[0, 0].numpy(force=True)
