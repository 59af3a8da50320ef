"""How networks fare when some of their input streams fail."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from statistics import fmean
from typing import Any

import torch
from torch import Tensor, nn

from union_torch._files import PathLike
from union_torch.evaluation.pictures import save_picture
from union_torch.nn._fault_kinds import Readings, check_kinds, spoil
from union_torch.nn._layout import check_streams, features_last
from union_torch.nn.fitting.arrays import as_tensor

Model = Callable[[Tensor], Any]
Metric = Callable[[Tensor, Tensor], Any]
Faults = Sequence[str] | Mapping[str, Callable[[Tensor], Tensor] | str]


@dataclass(frozen=True)
class FaultReport:
    """What ``under_faults`` found. Printing it gives a table.

    Attributes:
        scores: For each model, its score in each case: ``"clean"``, then such as ``"2 dead"``, and last ``"mean"``,
            which is that of the faults.
        measure: What the scores are.
    """

    scores: dict[str, dict[str, float]]
    measure: str

    def __str__(self) -> str:
        cases = list(next(iter(self.scores.values())))
        columns = [[name, *(f"{score:#.4g}" for score in found.values())] for name, found in self.scores.items()]
        labels = [self.measure, *cases]
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        labels = [label.ljust(max(map(len, labels))) for label in labels]
        return "\n".join("  ".join(line) for line in zip(labels, *padded, strict=True))

    def plot(self, path: PathLike) -> None:
        """Save a picture of the scores, as PNG, SVG, PDF or JPEG by the path's ending."""
        from union_torch.evaluation.plots import faults_figure

        save_picture(path, lambda: faults_figure(self.scores, self.measure))


def under_faults(
    models: Mapping[str, Model] | Model,
    inputs: Any,
    targets: Any = None,
    *,
    streams: Sequence[int],
    dim: int = -1,
    faults: Faults | None = None,
    counts: Sequence[int] | None = None,
    metric: Metric | None = None,
    batch_size: int = 256,
    seed: int = 0,
) -> FaultReport:
    """Score each model on clean inputs, and with each kind of fault. All the models get the very same faults.

    Args:
        models: By name, modules or any functions of a batch. Modules run in eval mode on their own device, and are left
            as they were.
        inputs: A tensor or an array of clean items, ``(items, ..., D)`` or with the features on axis ``dim``.
        targets: Each item's class, for the accuracy; or real values, for the mean absolute error. If omitted, a model
            should give the clean inputs back, and its error is in % of each feature's deviation.
        streams: The sizes of the consecutive streams.
        dim: The axis of the features, as in ``RandomFaults``.
        faults: Some of the ``kinds`` of ``RandomFaults``; all if omitted. Or by name, such kinds or functions of your
            own, which take the inputs and give them as if every stream had failed.
        counts: How many streams fail in each item, in turn. If omitted, one, and then two or a third of them.
        metric: Takes a model's outputs and the targets, for all the items at once, and gives a number.
        batch_size: How many items a model is given at a time.
        seed: For the faults. Torch's own generator is left alone.
    """
    named: dict[str, Any] = dict(models.items()) if isinstance(models, Mapping | nn.ModuleDict) else {"model": models}
    sizes = check_streams(streams, 1)
    given = as_tensor(inputs)
    clean = given.cpu() if isinstance(inputs, Tensor) and given.is_floating_point() else given.cpu().float()
    rows = features_last(clean, dim, sizes)
    if rows.dim() < 2 or dim % rows.dim() == 0 or not len(rows) or not named:
        raise ValueError(f"give a model or more, and inputs with an item or more first, not {tuple(clean.shape)}")
    counts = sorted({1, max(len(sizes) // 3, min(2, len(sizes) // 2), 1)}) if counts is None else counts
    if not counts or not all(1 <= count <= len(sizes) for count in counts):
        raise ValueError(f"counts must be from 1 to the number of streams, {len(sizes)}, not {list(counts)}")
    readings = Readings.of(rows, sizes)
    truth = clean if targets is None else as_tensor(targets).cpu()
    if truth.shape[:1] != clean.shape[:1]:
        raise ValueError(f"there are {len(clean)} inputs, but the targets are {tuple(truth.shape)}")
    measure, metric = _measure(metric, targets is None, truth, readings.deviation, dim)

    scores: dict[str, dict[str, float]] = {str(name): {} for name in named}
    cases = _cases(clean, readings, dim, _named(faults), counts, seed)
    with torch.no_grad(), _in_eval_mode(list(named.values())):
        for case, values in chain([("clean", clean)], cases):
            for name, model in named.items():
                outputs = [_run(model, batch, given.device) for batch in values.split(batch_size)]
                scores[str(name)][case] = float(metric(torch.cat(outputs), truth))
    for found in scores.values():
        found["mean"] = fmean(list(found.values())[1:])
    return FaultReport(scores, measure)


def _named(faults: Faults | None) -> dict[str, Callable[[Tensor], Tensor] | str]:
    if not isinstance(faults, Mapping) or not faults:
        return {kind: kind for kind in check_kinds(None if faults is None else faults)}  # type: ignore[arg-type]
    return {name: fault if callable(fault) else check_kinds(fault)[0] for name, fault in faults.items()}


def _cases(
    clean: Tensor, readings: Readings, dim: int, faults: Mapping[str, Any], counts: Sequence[int], seed: int
) -> Iterator[tuple[str, Tensor]]:
    """With one count, the same streams fail in every case, so that the kinds can be compared."""
    rows = clean.movedim(dim, -1)
    for count in counts:
        for name, fault in faults.items():
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(seed + count)
                failed = readings.choose(count)
                if isinstance(fault, str):
                    values = spoil(readings, failed, [fault])
                else:
                    spoilt = fault(clean.clone()).movedim(dim, -1).reshape(readings.values.shape)
                    values = torch.where(readings.spread(failed), spoilt, readings.values)
            values = torch.where(readings.known.reshape(rows.shape), values.reshape(rows.shape).to(rows.dtype), rows)
            yield f"{count} {name}", values.movedim(-1, dim).contiguous()


def _run(model: Model, batch: Tensor, device: torch.device) -> Tensor:
    if isinstance(model, nn.Module):
        device = next((tensor.device for tensor in chain(model.parameters(), model.buffers())), device)
    return as_tensor(model(batch.to(device, copy=True))).cpu()


@contextmanager
def _in_eval_mode(models: Sequence[Model]) -> Iterator[None]:
    modules = [model for model in models if isinstance(model, nn.Module)]
    modes = {part: part.training for module in modules for part in module.modules()}
    try:
        for module in modules:
            module.eval()
        yield
    finally:
        for part, training in modes.items():
            part.training = training


def _measure(metric: Metric | None, restores: bool, truth: Tensor, deviation: Tensor, dim: int) -> tuple[str, Metric]:
    def relative_error(outputs: Tensor, truth: Tensor) -> Tensor:
        errors = _errors(outputs, truth).movedim(dim, -1) / deviation
        varies = deviation > 1e-6 * truth.movedim(dim, -1).nan_to_num().abs().flatten(0, -2).amax(0) + 1e-15
        return 100 * errors[truth.movedim(dim, -1).isfinite() & varies].mean()

    if metric is not None:
        return getattr(metric, "__name__", "score").replace("<lambda>", "score"), metric
    if restores:
        return "error, % of a deviation", relative_error
    if truth.is_floating_point():
        return "mean absolute error", lambda outputs, truth: _errors(outputs, truth)[truth.isfinite()].mean()
    return "right, %", _accuracy


def _errors(outputs: Tensor, truth: Tensor) -> Tensor:
    if outputs.squeeze().shape != truth.squeeze().shape:
        raise ValueError(
            f"a model gives {tuple(outputs.shape)}, but should give {tuple(truth.shape)}; "
            "give classes as integer targets, or give a metric"
        )
    return (outputs.double().reshape(truth.shape) - truth).abs()


def _accuracy(outputs: Tensor, truth: Tensor) -> Tensor:
    """Of classes, of scores with the classes on the second axis or the last, or of sigmoid logits."""
    if outputs.squeeze().shape == truth.squeeze().shape:
        found = outputs.reshape(truth.shape)
        if found.is_floating_point() and (found % 1).any():
            if truth.max() > 1:
                raise ValueError(
                    "the targets are integers, but a model gives one real number for each; make them floats"
                )
            found = found > (0.5 if found.min() >= 0 and found.max() <= 1 else 0)
    else:
        truth = truth[:, 0] if truth.shape[1:] == (1,) and outputs.dim() == 2 else truth
        axes = {axis for axis in (1, outputs.dim() - 1) if outputs.dim() > 1 and outputs.sum(axis).shape == truth.shape}
        if len(axes) != 1:
            raise ValueError(
                f"a model gives {tuple(outputs.shape)}, in which the classes of targets {tuple(truth.shape)} have no "
                "one axis; give a metric"
            )
        axis = axes.pop()
        found = outputs.argmax(axis).masked_fill(outputs.isnan().any(axis), -1)
    return 100 * (found == truth)[truth >= 0].double().mean()
