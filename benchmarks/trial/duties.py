"""A day's demand on a pack, as a C-rate for each step of the plant."""

import numpy as np

from benchmarks.trial.plant import STEP_S

DAY_S = 86_400
STEPS = int(DAY_S / STEP_S)
HOUR = np.arange(STEPS) * STEP_S / 3600


def household_day(sun, use, random):
    load = 0.012 + 0.02 * np.exp(-(((HOUR - 20) / 2.5) ** 2))
    for _ in range(random.integers(4, 10)):
        begin = random.uniform(6, 23)
        load += random.uniform(0.04, 0.2) * (
            (begin < HOUR) & (begin + random.choice([0.05, 0.2, 0.8]) > HOUR)
        )
    clouds = np.interp(HOUR, np.linspace(0, 24, 200), random.uniform(random.uniform(0.2, 1), 1, 200))
    daylight = np.maximum(np.cos((HOUR - 13) * np.pi / 12), 0) ** 2
    return sun * random.uniform(0.3, 1.2) * clouds * daylight - use * load


def driving_day(soc, random):
    demand = np.zeros(STEPS)
    for hour in (7 + random.random(), 16 + 2 * random.random()):
        if random.random() < 0.85:
            steps = _step(random.uniform(0.2, 0.7))
            trip = np.convolve(random.normal(0, 0.8, steps), np.ones(4) / 4, "same") - 0.3
            demand[_step(hour) : _step(hour) + steps] = trip.clip(-1.8, 0.6)
    if soc < random.uniform(0.35, 0.7):
        demand[_step(0.2) : _step(6.8)] = random.uniform(0.12, 0.2)
    return demand


def _step(hour):
    return int(hour * 3600 / STEP_S)
