"""Each operator on over 200 MB, beside the machine's ceilings and its rival in compiled torch.

    python benchmarks/peak.py [--device cpu|cuda]

These are the timings of ``union-torch doctor --report``, with longer turns and no limit on the time. The work that is
counted is the least that the mathematics needs. A multiply-add is one operation, and an exponential or a logarithm ten.
"""

import argparse

import torch
from common import RESULTS, report

from union_torch.doctor.clock import ceilings
from union_torch.doctor.timings import BOTH_WAYS, FORWARDS, LARGE, measure, timed_cases


def row_of(name: str, has_rival: bool, device: torch.device) -> dict[str, object]:
    timing = measure(name, LARGE, device, rival=has_rival, turn_seconds=1)
    ways = {"forwards": FORWARDS, "both_ways": BOTH_WAYS}
    ratios = {way: round(spent / timing.ours[way], 2) for way, spent in timing.rival.items()}
    return {
        "operator": name,
        "megabytes": round(timing.megabytes),
        "milliseconds": round(1000 * timing.ours[FORWARDS], 2),
        **{f"percent_of_{kind}": round(100 * least / timing.ours[FORWARDS]) for kind, least in timing.ceilings.items()},
        **{f"rival_{column}": ratios.get(way, "") for column, way in ways.items()},
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    device = parser.parse_args().device
    rows = [row_of(name, case.rival is not None, device) for name, case in timed_cases(1).items()]
    limits = ceilings(device)
    rates = {"billion_multiply_adds": f"{limits.multiply_adds / 1e9:.0f}", "gigabytes": f"{limits.bytes / 1e9:.0f}"}
    report(RESULTS / f"peak_{device.type}.csv", rows, device, **rates)
