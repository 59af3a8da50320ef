from argparse import Namespace
from pathlib import Path

from union_torch._distributed import launch, rank
from union_torch._files import check_writable, from_os
from union_torch.cli.commands._shared import choose_device, load_as
from union_torch.cli.output import print_table, printable
from union_torch.data import read_manifest
from union_torch.evaluation import evaluate, summarize, write_report
from union_torch.evaluation.metrics import check_column
from union_torch.systems.base import System

_LABELS = {"noise": "Noise", "snr_db": "SNR dB", "scoring": "Scoring", "compensation": "Compensation"}
_FIGURES = {
    "words": {"accuracy": "Strings right %", "word_error_rate": "Word errors %"},
    "speakers": {"accuracy": "Speakers right %", "equal_error_rate": "Equal errors %"},
}


def run(arguments: Namespace) -> None:
    system, device = load_as(System, arguments, "cpu"), choose_device(arguments.device)
    check_writable(Path(arguments.out) / "results.csv")
    for column in arguments.group_by or ():
        check_column(column, [row.columns() for row in read_manifest(arguments.manifest)])
    trials = evaluate(
        system.to(launch(device, arguments.devices, arguments.nodes).device),
        arguments.manifest,
        scoring=None if arguments.scoring is None else arguments.scoring.split(","),
        order=arguments.order,
        compensation=None if arguments.compensation is None else arguments.compensation.split(","),
        noise_estimate=arguments.noise_estimate,
        noises=arguments.noise or (),
        snrs_db=arguments.snr,
        repeats=arguments.repeats,
        seed=arguments.seed,
        progress=True,
        normalize_text=arguments.normalize_text,
        channel=arguments.channel,
        stages=arguments.stages,
        grammar=arguments.grammar,
        words=arguments.words,
        dictionary=arguments.dictionary,
        beam=arguments.beam,
        enhance=arguments.enhance,
        detect=arguments.detect,
        batch_seconds=arguments.batch_seconds,
    )
    if rank():
        return
    words, title = system.config.task == "words", from_os(f"{arguments.model} on {arguments.manifest}")
    paths = write_report(trials, arguments.out, words=words, title=title, by=arguments.group_by)
    columns = _LABELS | {"trials": "Trials"} | _FIGURES[system.config.task]
    cells = (["" if row[name] is None else row[name] for name in columns] for row in summarize(trials, words=words))
    print_table(printable(title), list(columns.values()), cells, labels=len(_LABELS))
    print(f"Wrote the tables and {printable(str(paths[-1]))}")
