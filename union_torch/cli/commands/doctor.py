import sys
from argparse import Namespace
from contextvars import copy_context
from functools import partial

from union_torch._writing import check_writable, replacing
from union_torch.cli import load_plugins
from union_torch.cli.commands import _kinds
from union_torch.doctor import runner
from union_torch.doctor.lines import FAILED, NOT_RUN, OK, Line, table, tally
from union_torch.doctor.worker import Setting


def run(arguments: Namespace) -> int:
    def save(rows: list[Line]) -> None:
        faults = "".join(f"{row.stage}, {row.check}\n{row.traceback}\n" for row in rows if row.traceback)
        if arguments.report is not None:
            with replacing(arguments.report) as temporary:
                temporary.write_text(faults + table(rows), encoding="utf-8", errors="backslashreplace")

    def notify(line: Line) -> None:
        print(f"[{examination.seconds:3.0f} s] " + ": ".join(line.cells()), file=sys.stderr, flush=True)
        save(examination.lines)

    if arguments.report is not None:
        check_writable(arguments.report, _kinds.REPORT)
    setting = Setting(arguments.device, partial(load_plugins, arguments.plugins))
    context = copy_context()  # The runner's threads write the report, as part of this command.
    examination = runner.Examination(
        setting, arguments.began, arguments.seconds, lambda line: context.run(notify, line)
    )
    examination.run(runner.QUICK if arguments.report is None else runner.FULL)
    rows = [*examination.lines, _verdict(examination.lines, examination.seconds)]
    print(table(rows), end="")
    save(rows)
    return 0 if rows[-1].result == OK else 1


def _verdict(lines: list[Line], seconds: float) -> Line:
    """A run that did not get through the operators has proved nothing."""
    detail = f"{tally(lines)}, in {seconds:.0f} s"
    unfinished = {line.stage for line in lines if line.result == NOT_RUN}
    if unfinished:
        detail += "; raise --seconds for the rest"
    if any(line.result == FAILED for line in lines):
        return Line("all", "", FAILED, detail)
    return Line("all", "", "unfinished" if "operators" in unfinished else OK, detail)
