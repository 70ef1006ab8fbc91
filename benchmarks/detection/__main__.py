"""Prints the tables of docs/diagnosis.md: python -m benchmarks.detection [--years 30] [--packs 16]"""

import argparse
import math

import numpy as np

from benchmarks.detection.detectors import DETECTORS, alarms
from benchmarks.detection.packs import RandomPack
from benchmarks.detection.tables import header, row
from pack_manager.simulation import DAY_S, Fault

SIZES = {
    "imbalance": (-0.02, -0.04, -0.06, -0.1),
    "low_capacity": (0.03, 0.06, 0.08, 0.15),
    "high_resistance": (0.15, 0.35, 0.5, 1.0),
    "self_discharge": (0.003, 0.01, 0.03, 0.1),
}
WATCHED_DAYS = 7
LEAK_FROM_DAYS = (2, 3)
HEALTHY_DAYS = 91
MOST_FALSE_PER_YEAR = 0.1


def detection(packs, first_seed):
    """The rules get credit for naming the cell; packwatch must name the kind too."""
    ours, *rules = (detector.name for detector in DETECTORS)
    header("fault", "size", ours, "on LFP", "without balancer", "wrong findings", *rules)
    for kind, sizes in SIZES.items():
        for size in sizes:
            hours, wrong, is_lfp, is_bare = [], 0, [], []
            for seed in range(first_seed, first_seed + packs):
                pack, random = RandomPack.draw(seed), np.random.default_rng([seed, 2])
                from_s = random.uniform(*LEAK_FROM_DAYS) * DAY_S if kind == "self_discharge" else 0.0
                fault = Fault(kind, int(random.integers(pack.series)) + 1, size, from_s)
                found = alarms(pack, WATCHED_DAYS + math.ceil(from_s / DAY_S), [fault])
                hours.append([delay_h(fault, each) for each in found])
                # A weak or leaking cell is out of balance too.
                fair = {(fault.cell, kind), (fault.cell, "imbalance"), (None, "imbalance")}
                wrong += sum((cell, named) not in fair for _, cell, named in found[0])
                is_lfp.append(pack.cell == "lfp")
                is_bare.append(pack.balancer == "none")
            ours, *rules = np.array(hours).T
            shares = map(summary, (ours, ours[is_lfp], ours[is_bare]))
            row(kind, f"{100 * size:g} %", *shares, wrong, *map(summary, rules))


def delay_h(fault, found):
    delays_s = [
        time_s - fault.from_s
        for time_s, cell, kind in found
        if cell == fault.cell and kind in (fault.kind, None)
    ]
    return min((s / 3600 for s in delays_s if 0 <= s <= WATCHED_DAYS * DAY_S), default=math.inf)


def summary(hours):
    found = hours[np.isfinite(hours)]
    return f"{len(found)}/{len(hours)}" + (f", {np.median(found):.0f} h" if len(found) else "")


def false_alerts(years, first_seed):
    """Returns packwatch's rate per pack-year."""
    packs = math.ceil(years * 365.25 / HEALTHY_DAYS)
    years, counts = packs * HEALTHY_DAYS / 365.25, np.zeros(len(DETECTORS), int)
    for seed in range(first_seed, first_seed + packs):
        pack = RandomPack.draw(seed)
        found = alarms(pack, HEALTHY_DAYS)
        counts += [len(each) for each in found]
        for time_s, cell, kind in found[0]:
            print(
                f"false: seed {seed} ({pack.cell}), day {time_s / DAY_S:.1f}, cell {cell}, {kind}", flush=True
            )
    header(f"{packs} healthy packs, {years:.1f} pack-years", *(detector.name for detector in DETECTORS))
    row("false alerts", *counts)
    row("per pack-year", *(f"{count / years:.2f}" for count in counts))
    return counts[0] / years


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--years", type=float, default=30, help="healthy pack-years; 0 leaves them out")
    parser.add_argument("--packs", type=int, default=16, help="packs per fault and size; 0 leaves them out")
    parser.add_argument("--seed", type=int, default=40_000, help="the first pack's seed")
    arguments = parser.parse_args()
    if arguments.packs:
        detection(arguments.packs, arguments.seed)
    if arguments.years and false_alerts(arguments.years, arguments.seed) > MOST_FALSE_PER_YEAR:
        raise SystemExit(f"more than {MOST_FALSE_PER_YEAR} false alerts per pack-year")


if __name__ == "__main__":
    main()
