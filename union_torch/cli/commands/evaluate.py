from argparse import Namespace
from contextlib import nullcontext
from dataclasses import asdict, astuple
from pathlib import Path
from typing import Any

from union_torch._distributed import launch, rank
from union_torch._files import from_os, write_results
from union_torch._writing import check_writable, updating
from union_torch.cli.commands import _kinds
from union_torch.cli.commands._shared import load_as, method_options
from union_torch.cli.output import print_table, printable
from union_torch.data import read_manifest
from union_torch.evaluation import SetUp, evaluate, recommend, summarize, write_report
from union_torch.evaluation.metrics import check_column
from union_torch.evaluation.report import REPORT_FILES
from union_torch.kernels.gpus import choose_device
from union_torch.systems.pipeline.system import System

_RANKING = "recommendations.csv"
_LABELS = {"noise": "Noise", "snr_db": "SNR dB", "scoring": "Scoring", "compensation": "Compensation"}
_FIGURES = {
    "words": {"accuracy": "Strings right %", "word_error_rate": "Word errors %"},
    "speakers": {"accuracy": "Speakers right %", "equal_error_rate": "Equal errors %"},
}


def run(arguments: Namespace) -> None:
    if arguments.store and not arguments.recommend:
        raise ValueError("--store keeps the winner of --recommend, so it needs that too")
    if not arguments.out and not arguments.recommend:
        raise ValueError("--out is needed: the folder for the tables and the report")
    if arguments.out:
        for name in [_RANKING] if arguments.recommend else REPORT_FILES:
            check_writable(Path(arguments.out) / name, _kinds.EVALUATION)
    device = launch(choose_device(arguments.device), arguments.devices, arguments.nodes).device
    with updating(arguments.model, arguments.store) if arguments.store and not rank() else nullcontext():
        _evaluate(load_as(System, arguments, "cpu").to(device), arguments)


def _evaluate(system: System, arguments: Namespace) -> None:
    if arguments.store:
        check_writable(arguments.store, _kinds.model(system.config.task, source=system))
    for column in arguments.group_by or ():
        check_column(column, [row.columns() for row in read_manifest(arguments.manifest)])
    options = method_options(arguments) | {
        name: getattr(arguments, name) for name in ("repeats", "seed", "normalize_text")
    }
    options |= {name: options[name].split(",") for name in ("scoring", "compensation") if options[name] is not None}
    options |= {
        "noises": arguments.noise or (),
        "snrs_db": arguments.snr,
        "rooms": arguments.room or (),
        "progress": True,
    }
    title = from_os(f"{arguments.model} on {arguments.manifest}")
    (_recommend if arguments.recommend else _measure)(system, arguments, options, title)


def _measure(system: System, arguments: Namespace, options: dict[str, Any], title: str) -> None:
    trials, words = evaluate(system, arguments.manifest, **options), system.config.task == "words"
    if rank():
        return
    paths = write_report(trials, arguments.out, words=words, title=title, by=arguments.group_by)
    columns = _LABELS | {"trials": "Trials"} | _FIGURES[system.config.task]
    cells = (["" if row[name] is None else row[name] for name in columns] for row in summarize(trials, words=words))
    print_table(printable(title), list(columns.values()), cells, labels=len(_LABELS))
    print(f"Wrote the tables and {printable(str(paths[-1]))}")


def _recommend(system: System, arguments: Namespace, options: dict[str, Any], title: str) -> None:
    if arguments.group_by:
        raise ValueError("--recommend ranks over all the recordings together; leave out --group-by")
    ranked = recommend(system, arguments.manifest, all_methods=arguments.all_methods, **options)
    if rank():
        return
    cells = (
        [*astuple(one)[:3], "default" if one.current else "", one.trials, one.accuracy, _interval(one), one.cost]
        for one in ranked
    )
    columns = ["Scoring", "Compensation", "Stages", "", "Trials", "Right %", "95% interval", "Cost"]
    print_table(printable(title), columns, cells, labels=4)
    best, current = ranked[0], next(one for one in ranked if one.current)
    print(f"Best: --scoring {best.scoring} --compensation {best.compensation} --stages {printable(best.stages)}")
    if best is not current and best.accuracy < current.accuracy_high:
        print("Its lead over the default is within the interval; more recordings would tell.")
    if arguments.out:
        write_results(Path(arguments.out) / _RANKING, list(map(asdict, ranked)))
    if arguments.store:
        best.as_default(system).save(arguments.store)
        print(f"Wrote {printable(arguments.store)}, with that as its default")


def _interval(one: SetUp) -> str:
    return f"{one.accuracy_low:.1f} to {one.accuracy_high:.1f}"
