"""Prints the trial's table in docs/learning.md: python -m benchmarks.trial [--seeds 301-348]"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks.detection.tables import header, row
from benchmarks.trial.packs import draw_pack
from benchmarks.trial.scoring import score

FIGURES = {
    "Packs": len,
    "SOC error, points RMS": lambda own: f"{100 * np.mean([s.soc_rmse for s in own]):.1f}",
    "Its stated sigma": lambda own: f"{100 * np.mean([s.soc_sigma for s in own]):.1f}",
    "SOC errors beyond two sigmas": lambda own: f"{100 * np.mean([s.soc_outside for s in own]):.0f} %",
    "Median capacity error": lambda own: f"{100 * np.median([s.capacity_error for s in own]):.1f} %",
    "Packs whose capacity is beyond two sigmas": lambda own: sum(s.capacity_outside for s in own),
    "Faults named by cell and kind": lambda own: (
        f"{sum(len(s.due - s.missed) for s in own)} of {sum(len(s.due) for s in own)}"
    ),
    "False or misnamed alerts": lambda own: sum(len(s.false) for s in own),
}


def try_seed(seed, electrodes, **settings):
    return score(draw_pack(seed, electrodes), **settings)


def seed_range(text):
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=seed_range, default="301-348", help="development used 1-232 and 401-424"
    )
    parser.add_argument("--electrodes", metavar="CSV", help="other curves, laid out as electrodes.csv is")
    parser.add_argument("--no-learn", action="store_true")
    parser.add_argument("--untold", action="store_true", help="give neither chemistry nor nameplate")
    arguments = parser.parse_args()
    settings = {"learn": not arguments.no_learn} | (
        {"cell": "auto", "capacity_ah": None} if arguments.untold else {}
    )
    scores = []
    with ProcessPoolExecutor() as pool:
        for one in pool.map(partial(try_seed, electrodes=arguments.electrodes, **settings), arguments.seeds):
            scores.append(one)
            figures = f"SOC {100 * one.soc_rmse:.1f}, capacity {100 * one.capacity_error:.1f} %"
            print(
                f"{one.seed} {one.about}: {figures}, missed {[*one.missed]}, false {[*one.false]}", flush=True
            )
    chemistries = sorted({one.chemistry for one in scores})
    header("", *map(str.upper, chemistries))
    for name, figure in FIGURES.items():
        row(name, *(figure([one for one in scores if one.chemistry == own]) for own in chemistries))


if __name__ == "__main__":
    main()
