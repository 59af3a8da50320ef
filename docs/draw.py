"""Draw the pictures of two how-to pages from their own code. Give it the folder that holds activity/ and sensors/."""

import re
import sys
from contextlib import chdir
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

FOLDER = Path(__file__).resolve().parent
SENSORS = ["Phone accelerometer", "Phone gyroscope", "Watch accelerometer", "Watch gyroscope"]
MAST = [f"Speed, {height} m {side}" for height in (80, 60, 40) for side in "NS"] + [
    f"Vane, {h} m" for h in (78, 58, 38)
]


def run_the_page(name: str, data: Path) -> dict:
    names: dict = {}
    with chdir(data):
        for code in re.findall(r"^```py\n(.*?)^```", (FOLDER / "how-to" / name).read_text(), re.MULTILINE | re.DOTALL):
            exec(code, names)
    return names


def hmm_page(data: Path) -> dict:
    names = run_the_page("hmm.md", data / "activity")
    hmm = names["hmm"]
    hmm.union = False
    return names | {"truth": names["labels"][200], "product": hmm.decode(names["describe"](names["broken"])).paths}


def draw_hmm(page: dict) -> None:
    best = page["best"]
    seconds = 0.5 + np.arange(len(best.paths)) / 5
    figure, (states, trust) = plt.subplots(2, figsize=(8, 4.4), sharex=True, height_ratios=[3, 2], layout="constrained")
    states.step(seconds, page["truth"], where="mid", color="0.8", linewidth=7, label="True")
    states.step(seconds, best.paths, where="mid", color="C0", linewidth=2, label="HMM")
    states.step(seconds, page["product"] - 0.08, where="mid", color="C3", linestyle="--", label="With no union")
    states.set_yticks(range(5), [name.replace("_", " ").capitalize() for name in page["data"]["labels"]])
    states.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    image = trust.pcolormesh(seconds, SENSORS, best.trust.T, vmin=0, vmax=1, cmap="Blues")
    trust.invert_yaxis()
    trust.set_xlabel("Seconds")
    figure.colorbar(image, label="Trust", ticks=[0, 1], aspect=8, pad=0.01)
    figure.savefig(FOLDER / "pictures/hmm.png", dpi=100)


def draw_mast(page: dict) -> None:
    days = np.arange(len(page["later"])) / 144
    figure, (speed, vane, trust) = plt.subplots(3, figsize=(8, 5.6), sharex=True, layout="constrained")
    for rows, colour, label in ((page["repaired"], "C0", "Repaired"), (page["later"], "0.25", "As read")):
        speed.plot(days, rows[:, 1], color=colour, linewidth=0.7, label=label)
        vane.plot(days, rows[:, 6].atan2(rows[:, 7]).rad2deg() % 360, ".", color=colour, markersize=1.5)
    speed.set_ylabel(f"{MAST[1]}\nm/s")
    speed.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, reverse=True)
    vane.set(ylabel=f"{MAST[6]}\ndegrees", yticks=[0, 180, 360])
    image = trust.pcolormesh(days, MAST, page["trust"].T, vmin=0, vmax=1, cmap="RdBu")
    trust.invert_yaxis()
    trust.set_xlabel("Days")
    trust.tick_params("y", labelsize=8)
    figure.colorbar(image, label="Trust", ticks=[0, 1], aspect=8, pad=0.01)
    figure.savefig(FOLDER / "pictures/mast.png", dpi=100)


if __name__ == "__main__":
    draw_hmm(hmm_page(Path(sys.argv[1])))
    draw_mast(run_the_page("sensors.md", Path(sys.argv[1]) / "sensors"))
