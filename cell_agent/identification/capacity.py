"""The available capacity over rate and temperature, of Yan, Zhang, Du and Cheng 2018 (its section 4.5).

The public data has no such test, so it is run on the fitted model, whose time constants are fixed.
"""

import numpy as np

from cell_agent.circuit import SECONDS_PER_HOUR
from cell_agent.model import CellModel
from cell_agent.simulator import CellSimulator
from cell_agent.tables import RateTable

C_RATES = (-2.0, -1.0, -0.5, -0.2)
STEPS = 500
LEAST_SHARE = 0.2
"""The count divides by the share. A cell that gives less than this is not usable at that rate anyway."""


def available_capacity(model: CellModel) -> RateTable:
    """Run the paper's multiple-rate discharge test on the model: from full to the lower voltage limit."""
    temperature_c = model.r0_ohm.temperature_c
    shares = []
    for c_rate in C_RATES:
        cells = CellSimulator(model.replace(available_capacity=None), np.ones(len(temperature_c)))
        step_s = SECONDS_PER_HOUR / -c_rate / STEPS
        voltage_v, _ = cells.run(step_s, np.full(STEPS, c_rate * model.capacity_ah), temperature_c)
        shares.append(np.logical_and.accumulate(voltage_v >= model.limits.min_voltage_v).mean(axis=0))
    values = np.maximum(np.transpose(shares), LEAST_SHARE).round(3).tolist()
    return RateTable(temperature_c=temperature_c, c_rate=C_RATES, values=values)
