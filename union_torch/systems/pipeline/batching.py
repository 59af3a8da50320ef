"""Handing an engine the windows of many recordings, in batches that fit its device."""

import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch

from union_torch._torch_state import standard_torch
from union_torch.systems.cores import side_by_side
from union_torch.systems.pipeline.engine import Engine, Found, Result, WindowBatch
from union_torch.systems.sound.segments import Segments
from union_torch.systems.sound.windows import Window, as_lengths, group_by_length, pad_windows

_Job = tuple[int, Window]  # A window, after the number of its recording.


class Speech(NamedTuple):
    """What is left of a recording's ``(microphones, samples)`` once its ``segments`` are cut out and joined."""

    channels: np.ndarray
    segments: Segments
    added_noise: np.ndarray | None = None
    views: int = 1


class Budget(NamedTuple):
    """The samples that a batch may hold, and as how many more each window counts."""

    samples: float
    overhead: int = 0


def run_engine(
    engine: Engine[Result], recordings: Sequence[Speech], device: torch.device, budget: Callable[[int], Budget]
) -> list[Result]:
    """The result for each recording. ``budget`` is given the microphones. A batch that runs out of memory is halved."""
    found: list[list[Found]] = [[] for _ in recordings]
    with standard_torch(grad=False):
        plan, find = list(_plan(engine, recordings, budget)), partial(_find, engine, recordings, device)
        findings = side_by_side(find, plan, device) if engine.concurrent and len(plan) > 1 else map(find, plan)
        for (owner, window), finding in zip(chain(*plan), chain.from_iterable(findings), strict=True):
            found[owner].append(Found(window, finding))
    return [
        engine.join(sorted(own, key=lambda one: one.window), speech.segments)
        for own, speech in zip(found, recordings, strict=True)
    ]


@standard_torch(grad=False)
def _find(engine: Engine, recordings: Sequence[Speech], device: torch.device, jobs: Sequence[_Job]) -> list[Any]:
    waiting, found = deque([jobs]), list[Any]()
    while waiting:
        jobs = waiting.popleft()
        try:
            batch = _gather(recordings, jobs, device)
            with torch.inference_mode():
                findings = engine.find(batch)
        except torch.OutOfMemoryError:
            if len(jobs) == 1:
                raise
            warnings.warn("a batch did not fit in memory, and was halved; lower batch_seconds", RuntimeWarning, 2)
            waiting.extendleft([jobs[len(jobs) // 2 :], jobs[: len(jobs) // 2]])
            continue
        if len(findings) != len(jobs):
            raise ValueError(f"{type(engine).__name__}.find gave {len(findings)} findings for {len(jobs)} windows")
        found += findings
    return found


def _plan(engine: Engine, recordings: Sequence[Speech], budget: Callable[[int], Budget]) -> Iterator[list[_Job]]:
    for microphones, views in sorted({(len(speech.channels), speech.views) for speech in recordings}):
        jobs = [
            (owner, window)
            for owner, (channels, segments, _, own_views) in enumerate(recordings)
            if (len(channels), own_views) == (microphones, views) and channels.shape[1] >= engine.shortest
            for window in engine.cut(channels, segments)
        ]
        for group in group_by_length([window.samples for _, window in jobs], *budget(microphones)):
            yield [jobs[index] for index in group]


def _gather(recordings: Sequence[Speech], jobs: Sequence[_Job], device: torch.device) -> WindowBatch:
    pairs = [(recordings[owner], window) for owner, window in jobs]
    noises = [window.of(speech.added_noise) for speech, window in pairs if speech.added_noise is not None]
    return WindowBatch(
        pad_windows([window.of(speech.channels) for speech, window in pairs], device),
        as_lengths([window.samples for _, window in pairs], device),
        [window for _, window in pairs],
        [speech.segments for speech, _ in pairs],
        pad_windows(noises, device) if noises else None,
        pairs[0][0].views,
    )
