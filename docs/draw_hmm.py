"""Draw the picture in how-to/hmm.md, from that page's own code. Run it in the folder that holds activity.npz."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

FOLDER = Path(__file__).parent
SENSORS = ["Phone accelerometer", "Phone gyroscope", "Watch accelerometer", "Watch gyroscope"]


def run_the_page() -> dict:
    names: dict = {}
    for code in re.findall(r"^```py\n(.*?)^```", (FOLDER / "how-to/hmm.md").read_text(), re.MULTILINE | re.DOTALL):
        exec(code, names)
    hmm = names["hmm"]
    hmm.union = False
    return names | {"truth": names["labels"][200], "product": hmm.decode(names["describe"](names["broken"])).paths}


if __name__ == "__main__":
    page = run_the_page()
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
