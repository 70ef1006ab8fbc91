"""Prints the tables in docs/diagnosis.md: python -m benchmarks.data_faults [--seeds 511-516]

Each seed is a healthy pack of the trial. Its clean log, and pieces of it, must get neither `suspect` nor
`bad_data`. Then each fault of the data is laid over its last days, and must be named.
"""

import argparse
from collections import defaultdict
from dataclasses import replace

import numpy as np

from benchmarks.detection.tables import header, row
from benchmarks.trial.__main__ import seed_range
from benchmarks.trial.packs import draw_pack
from cell_agent.samples import Samples
from gateway.config.pack import PackSettings
from gateway.pack.pipeline import PackPipeline
from pack_manager.report import DATA_KINDS

DAYS, FAULTY_DAYS = 4, 2
PIECES_S = {"10 minutes": 600, "1 hour": 3600, "6 hours": 6 * 3600}
PIECES_PER_PACK = 3
VERDICTS = ("healthy", "undecided", "suspect", "bad_data", "fault")


def with_current(change):
    return lambda samples, pack, random: replace(samples, current_a=change(samples.current_a, pack, random))


def stuck(current_a, pack, random):
    return np.full_like(current_a, current_a[np.abs(current_a).argsort()[len(current_a) // 2]])


def reversed_and_lagging(samples, pack, random):
    return replace(samples[1:], current_a=-samples.current_a[1:], voltage_v=samples.voltage_v[:-1])


def frozen(samples, pack, random):
    return replace(samples[np.zeros(len(samples), int)], time_s=samples.time_s)


def sense_wire(samples, pack, random):
    return replace(samples, voltage_v=samples.voltage_v + np.pad([0.12, -0.12], (3, samples.cells - 5)))


def unread_cells(samples, pack, random):
    return replace(samples, pack_voltage_v=samples.voltage_v.sum(axis=1) + 2 * samples.voltage_v[:, 0])


def two_packs(samples, pack, random):
    """The other is this pack some days earlier, with its cells in another order."""
    other = pack.samples[: len(samples)]
    other = replace(other, time_s=samples.time_s + 1, voltage_v=other.voltage_v[:, ::-1].copy())
    both = Samples.concatenate([samples, other])
    return both[both.time_s.argsort()]


def dead_probe(samples, pack, random):
    return replace(samples, temperature_c=np.where(np.arange(samples.cells) == 2, -40, samples.temperature_c))


def impossible_soc(samples, pack, random):
    return replace(samples, bms_soc=np.full(len(samples), -23.3))


FAULTS = {
    "Current reversed": (with_current(lambda amps, *_: -amps), "reversed"),
    "Reversed, and voltages a row late": (reversed_and_lagging, "reversed"),
    "Current stuck": (with_current(stuck), "stuck"),
    "Current always 0": (with_current(lambda amps, *_: 0 * amps), "stuck"),
    "Current 0 in a fifth of the rows": (
        with_current(lambda amps, _, random: amps * (random.random(len(amps)) > 0.2)),
        "drops to exactly 0",
    ),
    "Dead band of C/40": (
        with_current(lambda amps, pack, _: amps * (np.abs(amps) >= pack.nameplate_ah / 40)),
        "reads 0 below|small currents as 0",
    ),
    "Everything frozen": (frozen, "being repeated|the same voltage"),
    "Sense wire, ±120 mV": (sense_wire, "Cells 4 and 5"),
    "Two cells not read": (unread_cells, "which takes"),
    "Two packs under one id": (two_packs, "two packs"),
    "Probe at -40 °C": (dead_probe, "-40 °C"),
    "BMS SOC of -2330 %": (impossible_soc, "its SOC as"),
}
"""How to lay each over some samples, and words that name it."""
FROM_THE_START = ("Dead band of C/40",)


def pipeline_for(pack, state=None):
    pipeline = PackPipeline(PackSettings(capacity_ah=pack.nameplate_ah), pack.samples.cells, 1800)
    if state:
        pipeline.restore(state)
    return pipeline


def verdict_on(pipeline, samples):
    pipeline.process(samples)
    return pipeline.manager.closing_report().verdict


def try_pack(pack, verdicts, outcomes):
    samples, random = pack.samples, np.random.default_rng(pack.seed)
    for length, seconds in PIECES_S.items():
        for start_s in random.choice(samples.time_s[: len(samples) * 9 // 10], PIECES_PER_PACK):
            piece = samples[(samples.time_s >= start_s) & (samples.time_s < start_s + seconds)]
            verdicts[length].append(verdict := verdict_on(pipeline_for(pack), piece))
            if verdict.name not in VERDICTS[:2]:
                print(f"{pack.seed} {pack.about}, {length}: {verdict.reason}", flush=True)
    onset = len(samples) * (DAYS - FAULTY_DAYS) // DAYS
    (clean := pipeline_for(pack)).process(samples[:onset])
    state, rest = clean.state(), samples[onset:]
    verdicts[f"{DAYS} days"].append(verdict_on(clean, rest))
    for name, (lay, words) in FAULTS.items():
        spoilt = lay(rest, pack, random)
        results = pipeline_for(pack, None if name in FROM_THE_START else state).process(spoilt)
        named_s = [r.time_s for r in results.reports if any(w in r.verdict.reason for w in words.split("|"))]
        blamed = [alert.message for alert in results.alerts if alert.kind not in DATA_KINDS]
        rows = np.searchsorted(spoilt.time_s, named_s[0]) if named_s else np.nan
        outcomes[name].append(
            (rows * np.median(np.diff(rest.time_s)) * len(rest) / len(spoilt), bool(blamed))
        )
        if blamed or not named_s:
            print(
                f"{pack.seed} {pack.about}, {name}: {[*blamed, results.reports[-1].verdict.reason][0]}",
                flush=True,
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=seed_range, default="511-516", help="1 to 20 and 501 to 508 served in development"
    )
    verdicts, outcomes = defaultdict(list), defaultdict(list)
    for seed in parser.parse_args().seeds:
        try_pack(draw_pack(seed, days=DAYS, faults=[]), verdicts, outcomes)
    header("Healthy log of", *(f"`{name}`" for name in VERDICTS))
    for length, found in verdicts.items():
        row(length, *(sum(verdict.name == name for verdict in found) for name in VERDICTS))
    header("Fault of the data", "Named", "Median minutes of data until then", "Blamed on the battery")
    for name, found in outcomes.items():
        seconds, blamed = np.array(found).T
        named = seconds[np.isfinite(seconds)]
        row(
            name,
            f"{len(named)} of {len(found)}",
            f"{np.median(named) / 60:.0f}" if len(named) else "",
            int(blamed.sum()),
        )


if __name__ == "__main__":
    main()
