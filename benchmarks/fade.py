"""Prints the tables in docs/health.md: python -m benchmarks.fade [--seeds 851-859] [--real DATA]

Each pack lives a year, and costs about a minute.
"""

import argparse
import math
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.detection.tables import header, row
from benchmarks.trial import plant
from benchmarks.trial.__main__ import seed_range
from benchmarks.trial.packs import START_S, draw_pack
from cell_agent.samples import Samples
from gateway.config.pack import PackSettings
from gateway.pack.diary import Diary
from gateway.pack.pipeline import PackPipeline
from pack_manager.fade import DAY_S, END_OF_LIFE, YEAR_S

DAYS, FURTHEST_DAY = 365, 40 * 365
CHECKED_DAYS = (90, 180, 270, 360)
BLOCK_ROWS, REPORT_S = 20_000, 6 * 3600
REAL_NAMEPLATE_AH, REAL_CYCLES = 1.1, 21


class Ageing:
    """Lithium is lost as a power of age, from its root to a line. In every third pack one cell is worse."""

    def __init__(self, seed):
        random = np.random.default_rng([seed, 1])
        self._age_days, self._power = random.uniform(180, 1100), random.uniform(0.5, 1)
        self._first_year = math.exp(random.uniform(math.log(0.02), math.log(0.12)))
        self.worse_cell = int(random.integers(1, 9)) * (seed % 3 == 0)
        self._extra_per_day = random.uniform(0.04, 0.1) / 365

    def __call__(self, day, design, build):
        if day == 0:
            self._design, self._build = design, build.copy()
        return self._lost(day + 1) - self._lost(day)

    def health(self, day):
        build = self._build.copy()
        build[:, plant.INVENTORY] -= self._lost(day)
        empty, full = plant.ends(self._design, build)
        return float(np.median(full - empty))

    def end_day(self):
        days = np.geomspace(1, FURTHEST_DAY, 200)
        return float(np.interp(-END_OF_LIFE, [-self.health(day) for day in days], days))

    def _lost(self, day):
        now, year = ((1 + days / self._age_days) ** self._power - 1 for days in (day, 365))
        is_worse = np.arange(1, len(self._build) + 1) == self.worse_cell
        return self._first_year * now / year + self._extra_per_day * day * is_worse


def daily_record(samples, **settings):
    pipeline, diary = PackPipeline(PackSettings(**settings), samples.cells, REPORT_S), Diary()
    blocks = (pipeline.process(samples[at : at + BLOCK_ROWS]) for at in range(0, len(samples), BLOCK_ROWS))
    return [day for block in blocks for report in block.reports for day in diary.observe(report)]


def live(seed):
    pack = draw_pack(seed, days=DAYS, faults=[], ageing=(ageing := Ageing(seed)))
    return pack.about, ageing, daily_record(pack.samples, cell=pack.chemistry, capacity_ah=pack.nameplate_ah)


def judge(ageing, days, at_day):
    """The rate's error in sigmas, whether the range holds the true date, and its ends in years from then."""
    day = min(days, key=lambda day: abs(day.time_s - START_S - at_day * DAY_S))
    figures, now = day.pack, (day.time_s - START_S) / DAY_S
    span = figures["fade_span_s"] / DAY_S or math.nan
    true_rate = (ageing.health(now - span) - ageing.health(now)) * 365.25 / span if span > 0 else math.nan
    earliest, latest = ((figures[end] - day.time_s) / YEAR_S for end in ("end_earliest_s", "end_latest_s"))
    left = max(ageing.end_day() - now, 0) / 365.25
    return {
        "day": at_day,
        "soh_error": 100 * (figures["soh"] - ageing.health(now)),
        "sigma": figures["fade_sigma_per_year"],
        "sigmas": abs(figures["fade_per_year"] - true_rate) / figures["fade_sigma_per_year"],
        "earliest": earliest,
        "latest": latest,
        "left": left,
    }


def print_trial(lives):
    checks, named, wrong, worse = [], 0, 0, 0
    for about, ageing, days in lives:
        checks += [judge(ageing, days, day) for day in CHECKED_DAYS]
        cells = {int(day.pack["fading_cell"]) for day in days} - {0}
        worse += ageing.worse_cell > 0
        named += ageing.worse_cell in cells
        wrong += len(cells - {ageing.worse_cell})
        last = "{earliest:.1f} to {latest:.1f} years for {left:.1f}, rate {sigmas:.1f} sigmas off"
        last += ", health {soh_error:+.1f} points off"
        print(f"{about}: {last.format(**checks[-1])}, named {cells or 'no cell'}", flush=True)
    header(
        "Day", "Rates", "Median sigma, % a year", "Within two sigmas", "Ranges", "Hold the date", "Too late"
    )
    for day, own in pd.DataFrame(checks).groupby("day"):
        rates, ranges = own.dropna(subset="sigma"), own.dropna(subset="earliest")
        row(
            *(day, len(rates), f"{100 * rates.sigma.median():.1f}", (rates.sigmas <= 2).sum(), len(ranges)),
            ranges.left.between(ranges.earliest, ranges.latest).sum(),
            (ranges.left < ranges.earliest).sum(),
        )
    print(f"\nCells that fade faster: {named} of {worse} named, and {wrong} named wrongly.")


def print_real(folder):
    """The end is where the running median of its discharges passes 80 % for good."""
    life, tests = pd.read_csv(folder / "life.csv.gz"), pd.read_csv(folder / "capacity.csv")
    health = tests.capacity_ah.rolling(REAL_CYCLES, center=True).median() / REAL_NAMEPLATE_AH
    end_s = tests.time_s[health >= END_OF_LIFE].max()
    volts, celsius = (life[[name]].to_numpy() for name in ("voltage_v", "temperature_c"))
    samples = Samples(life.time_s.to_numpy(), life.current_a.to_numpy(), volts, celsius)
    days = daily_record(samples[: int(life.time_s.searchsorted(end_s))], capacity_ah=REAL_NAMEPLATE_AH)
    ranges = [(d.time_s, d.pack["end_earliest_s"], d.pack["end_latest_s"]) for d in days]
    ranges = np.array([one for one in ranges if math.isfinite(one[1])]).reshape(-1, 3) / DAY_S
    header("Day", "From day", "To day")
    for one in ranges[::7]:
        row(*(f"{day:.0f}" for day in one))
    held = np.sum((ranges[:, 1] <= end_s / DAY_S) & (end_s / DAY_S <= ranges[:, 2]))
    print(f"\nIt reached 80 % on day {end_s / DAY_S:.0f}, which {held} of {len(ranges)} daily ranges held.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=seed_range, default="851-859")
    parser.add_argument("--real", type=Path, metavar="DATA", help="only the life in DATA/cells/cs2-37")
    arguments = parser.parse_args()
    if arguments.real:
        print_real(arguments.real / "cells/cs2-37")
    else:
        print_trial(map(live, arguments.seeds))


if __name__ == "__main__":
    main()
