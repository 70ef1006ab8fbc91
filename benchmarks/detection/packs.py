"""Draws packs whose cells differ from the model that watches them."""

from dataclasses import dataclass, replace

import numpy as np

from cell_agent.library import load_cell
from cell_agent.model import CellModel
from cell_agent.tables import Table
from pack_manager.simulation import DAY_S, PackSimulator

CELLS = ("nmc", "nca", "chen2013", "lfp")
SERIES = (12, 16, 24)
STEP_S = 60.0
BLEED_C_RATE = 0.002


@dataclass(frozen=True)
class RandomPack:
    seed: int
    cell: str
    told: CellModel
    """What the agents and the manager are given."""
    true: CellModel
    series: int
    duty: str
    ambient_c: float
    one_probe: bool
    sleeps: bool
    """The logger is off while no current flows."""
    balancer: str

    @classmethod
    def draw(cls, seed):
        random = np.random.default_rng([seed, 1])
        cell = CELLS[seed % len(CELLS)]
        told = load_cell(cell).scaled(100.0)
        return cls(
            seed,
            cell,
            told,
            mismatched(told, random),
            series=int(random.choice(SERIES)),
            duty="storage" if cell == "lfp" or random.random() < 0.2 else "commute",
            ambient_c=random.uniform(10, 30),
            one_probe=random.random() < 0.3,
            sleeps=cell != "lfp" and random.random() < 0.3,
            balancer=str(random.choice(["none", "none", "flagged", "hidden"])),
        )

    def days(self, count, faults=()):
        """Yield a block of samples for each day."""
        bleed = 0.0 if self.balancer == "none" else BLEED_C_RATE
        simulator = PackSimulator(
            self.true, self.series, faults, self.seed, STEP_S, 0.0, self.duty, self.ambient_c, bleed
        )
        for _ in range(count):
            samples = simulator.run(round(DAY_S / STEP_S))
            if self.balancer == "hidden":
                samples = replace(samples, balancing=None)
            if self.one_probe:
                samples.temperature_c[:] = samples.temperature_c[:, :1]
            if self.sleeps:
                loaded = np.abs(samples.current_a) > 0.02 * self.true.capacity_ah
                samples = samples[np.convolve(loaded, np.ones(7), "same") > 0]
            if len(samples):
                yield samples


def mismatched(model, random):
    """A cell of the same chemistry: another size, a bent OCV curve, other resistances and time constants."""
    soc = np.linspace(0, 1, 201)
    bent = soc + sum(random.normal(0, 0.015 / k) * np.sin(k * np.pi * soc) for k in (1, 2, 3, 5))
    model = model.scaled(model.capacity_ah * random.uniform(0.85, 1.05))
    overall = random.uniform(0.7, 1.5)

    def other(table):
        return table and table.times(overall * random.uniform(0.8, 1.25))

    return model.replace(
        ocv_v=Table(soc=soc, values=model.ocv(np.sort(bent)) + random.normal(0, 0.002)),
        hysteresis_v=model.hysteresis_v.times(random.uniform(0.6, 1.4)),
        r0_ohm=other(model.r0_ohm),
        r0_charge_ohm=other(model.r0_charge_ohm),
        rc_pairs=[
            pair.replace(
                tau_s=pair.tau_s * random.uniform(0.5, 2),
                r_ohm=other(pair.r_ohm),
                r_charge_ohm=other(pair.r_charge_ohm),
            )
            for pair in model.rc_pairs
        ],
        activation_k=random.uniform(2000, 4000),
    )
