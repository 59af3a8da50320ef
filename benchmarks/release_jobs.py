"""The jobs that ``release.py`` times. They use only what the last release had, and run in a process for each tree."""

import pickle
import sys
import time
from functools import cache

import torch

import union_torch
import union_torch.data
import union_torch.decoding

load = cache(union_torch.load)


def answer(model: str, sounds: list, rate: int, size: int, options: dict) -> list[str]:
    system = load(model)
    run, name = (
        (system.recognize_batch, "text") if system.config.task == "words" else (system.identify_batch, "speaker")
    )
    batches = (sounds[at : at + size] for at in range(0, len(sounds), size))
    return [getattr(result, name) for batch in batches for result in run(batch, rate, **options)]


def stream(model: str, sound: object, rate: int, options: dict) -> list[str]:
    """It reads the partial text after every 100 ms."""
    live, texts = load(model).stream(rate, **options), []
    for at in range(0, len(sound), rate // 10):
        texts += [*(result.text for result in live.accept(sound[at : at + rate // 10])), live.partial]
    return texts + [result.text for result in live.finish()]


def spotting_stream(model: str, sound: object, rate: int, options: dict) -> list[str]:
    live = load(model).stream(rate, spot=True, **options)
    results = [result for at in range(0, len(sound), rate // 10) for result in live.accept(sound[at : at + rate // 10])]
    return [result.text for result in results + live.finish()]


def read(paths: list) -> None:
    for path in paths:
        union_torch.data.read_audio(path, 16_000)


def enhance(sound: object, rate: int) -> None:
    load("speech-enhancer").enhance(sound, rate)


@cache
def _logits(shape: tuple[int, ...]) -> torch.Tensor:
    return (3 * torch.randn(shape)).requires_grad_()


def layer(name: str, shape: tuple[int, ...], backward: bool) -> None:
    with torch.set_grad_enabled(backward):
        scores = getattr(union_torch.nn, name)()(_logits(shape))
        if backward:
            torch.autograd.grad(scores.sum(), _logits(shape))


@cache
def _operator(name: str, frames: int) -> tuple:
    """A function, and its input."""
    F, streams = union_torch.functional, [3] * 10
    gmm = union_torch.nn.DiagonalGMM(113, 8, streams)
    graph = union_torch.decoding.word_loop(union_torch.decoding.Lexicon(list("abcdefghijk"), 10, 3))
    function, shape = {
        "log_union": (lambda x: F.log_union(x, 5), (frames, 113, 10)),
        "gmm_union": (lambda x: gmm.evidence(x).union(5), (frames, 30)),
        "hmm_forward": (lambda x: F.hmm_forward(x, graph), (4, frames, 113)),
        "viterbi": (lambda x: F.viterbi(x, graph).scores, (4, frames, 113)),
    }[name]
    return function, _logits(shape)


def operator(name: str, frames: int, backward: bool) -> None:
    function, values = _operator(name, frames)
    for _ in range(100 if frames < 100 else 3):
        with torch.set_grad_enabled(backward):
            result = function(values if backward else values.detach())
            if backward:
                torch.autograd.grad(result.sum(), values)


if __name__ == "__main__":
    while sys.stdin.buffer.peek():
        job, arguments = pickle.load(sys.stdin.buffer)
        start, result = time.perf_counter(), globals()[job](*arguments)
        pickle.dump((time.perf_counter() - start, result), sys.stdout.buffer)
        sys.stdout.flush()
