"""Draw the ratios that `python -m benchmarks --json FILE` recorded."""

import argparse
import json
from pathlib import Path

import matplotlib.pyplot as plt


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figures", type=Path)
    parser.add_argument("picture", type=Path)
    arguments = parser.parse_args()
    runs = {
        (r["title"], r["jax"]): r
        for r in map(json.loads, arguments.figures.read_text().splitlines())
    }
    titles = list(
        dict.fromkeys(t for (t, _), _ in sorted(runs.items(), key=lambda item: item[1]["target"]))
    )
    versions = sorted({version for _, version in runs})
    figure, ax = plt.subplots(figsize=(9, 0.7 * len(titles) + 1), layout="constrained")
    height = 0.7 / len(versions)
    for i, version in enumerate(versions):
        rows = [row for row, title in enumerate(titles) if (title, version) in runs]
        ratios = [runs[titles[row], version]["ratio"] for row in rows]
        places = [row + 0.35 - (i + 0.5) * height for row in rows]
        bars = ax.barh(places, ratios, height, label=f"jax {version}")
        ax.bar_label(bars, [f"{ratio:.{int(ratio < 20)}f}" for ratio in ratios], padding=3)
    peers = {title: run["peer"] for (title, _), run in runs.items()}
    ax.set_yticks(range(len(titles)), [f"{title}\nagainst {peers[title]}" for title in titles])
    ax.set(xscale="log", xlim=(1, 1000), xlabel="times faster than the peer, on one core")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="lower right")
    figure.savefig(arguments.picture, dpi=100)


if __name__ == "__main__":
    main()
