"""The cell model that a pack starts from: the one given, or a first guess from its voltages."""

import math
import statistics
from collections.abc import Iterator

from cell_agent.library import load_cell
from cell_agent.model import CellModel
from cell_agent.samples import Samples, State
from gateway.config.pack import AUTO, PackSettings
from gateway.errors import ConfigError
from gateway.signals.candidates import WORKING_CELL_V
from pack_manager.learning.chemistries import CHEMISTRIES, likeliest_at
from pack_manager.settings import set_up

FIRST_GUESS = "nmc"
ASSUMED_AH = 50.0
"""Until the size is learned. Too large a guess does less harm than too small a one."""


def is_sized(settings: PackSettings) -> bool:
    """A built-in chemistry stands for cells of any size, and a cell file for its own."""
    return bool(settings.capacity_ah) or settings.cell not in (AUTO, *CHEMISTRIES)


def group_model(settings: PackSettings, guess: str = FIRST_GUESS) -> CellModel:
    """The model of one series position: the chosen cell, rescaled, times the cells in parallel."""
    cell = load_cell(guess if settings.cell == AUTO else settings.cell)
    _check_limits(settings, cell)
    if not is_sized(settings) and (settings.cells_in_parallel == 1 or settings.cell == AUTO):
        return cell.scaled(ASSUMED_AH * settings.cells_in_parallel)
    return cell.scaled((settings.capacity_ah or cell.capacity_ah) * settings.cells_in_parallel)


def first_guess(settings: PackSettings, samples: Samples) -> tuple[int, CellModel | None]:
    """The first row with a cell's voltage in it, and the model that it speaks for. None if no row has one."""
    possible = (samples.voltage_v > WORKING_CELL_V[0]) & (samples.voltage_v < WORKING_CELL_V[1])
    if not possible.any():
        return len(samples), None
    row = int(possible.any(axis=1).argmax())
    median_v = statistics.median(samples.voltage_v[row, possible[row]].tolist())
    return row, group_model(settings, likeliest_at(round(median_v, 3)).name)


def passes_a_limit(settings: PackSettings, samples: Samples) -> bool:
    """A quick look at the rows of a pack that has no manager yet. It decides only how soon it gets one."""
    model = first_guess(settings, samples)[1] or group_model(settings)
    limits = set_up(model, settings.thresholds, math.nan, math.inf).settings[0]
    charging = (samples.current_a > 0).any()
    coldest_c = limits.charge_temperature_min_c if charging else limits.temperature_min_c
    return any(
        ((readings < low) | (readings > high)).any()
        for readings, low, high in (
            (samples.voltage_v, limits.voltage_min_v, limits.voltage_max_v),
            (samples.temperature_c, coldest_c, limits.temperature_max_c),
            (samples.current_a, -limits.discharge_max_a, limits.charge_max_a),
        )
    )


def saved_model(settings: PackSettings, agents: State) -> CellModel | None:
    """The model that some agents' state was made on, if these settings can have led to it."""
    fingerprint = str(agents["made_by"]).partition(" ")[2]
    return next((model for model in _possible_models(settings) if model.fingerprint == fingerprint), None)


def _check_limits(settings: PackSettings, cell: CellModel) -> None:
    """A threshold that is set alone must not lie past the cell's opposite limit."""
    for quantity, unit in (("temperature", "c"), *[("voltage", "v")] * (settings.cell != AUTO)):
        keys = [f"{quantity}_{end}_{unit}" for end in ("min", "max")]
        given = [getattr(settings.thresholds, key) for key in keys]
        own = [getattr(cell.limits, f"{end}_{quantity}_{unit}") for end in ("min", "max")]
        low, high = (limit if value is None else value for value, limit in zip(given, own, strict=True))
        if low >= high:
            raise ConfigError(
                f"thresholds: {keys[0]} ({low:g}) must be below {keys[1]} ({high:g}). "
                f"The one that is not set comes from the cell {cell.name}: set both."
            )


def _possible_models(settings: PackSettings) -> Iterator[CellModel]:
    for name in CHEMISTRIES if settings.cell == AUTO else [settings.cell]:
        yield group_model(settings, name)
        if not is_sized(settings):  # version 1 took a built-in cell at its own size
            yield load_cell(name).scaled(load_cell(name).capacity_ah * settings.cells_in_parallel)
