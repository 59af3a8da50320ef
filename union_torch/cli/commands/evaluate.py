from argparse import Namespace
from pathlib import Path

from union_torch._files import check_writable, write_results
from union_torch.cli.commands._shared import choose_device
from union_torch.cli.output import print_table, printable
from union_torch.data import read_manifest
from union_torch.evaluation import evaluate, summarize
from union_torch.systems import load


def run(arguments: Namespace) -> None:
    system = load(arguments.model, choose_device(arguments.device))
    results = Path(arguments.out) / "results.csv"
    check_writable(results)
    trials = evaluate(
        system,
        read_manifest(arguments.manifest, require=[system._column]),
        scoring=None if arguments.scoring is None else arguments.scoring.split(","),
        order=arguments.order,
        noises=arguments.noise or (),
        snrs_db=arguments.snr,
        repeats=arguments.repeats,
        seed=arguments.seed,
        progress=True,
    )
    words = system.config.task == "words"
    rows = summarize(trials, words=words)
    write_results(results, rows)

    columns = {"noise": "Noise", "snr_db": "SNR dB", "scoring": "Scoring", "trials": "Trials"}
    columns |= (
        {"accuracy": "Strings right %", "word_error_rate": "Word errors %"}
        if words
        else {"accuracy": "Speakers right %"}
    )
    cells = (["" if row[name] is None else row[name] for name in columns] for row in rows)
    print_table(printable(arguments.manifest), list(columns.values()), cells, labels=3)
    print(f"Wrote {printable(str(results))}")
