"""Brings a pack manager's state of version 1, whose fields had no names, to version 2."""

import hashlib
import math

import numpy as np

from cell_agent.model import CellModel
from cell_agent.samples import State

CELL_FIELDS = """raw_v raw_c voltage_v temperature_c level_v level_s usable soc soc_sigma agent_soc
agent_sigma model_voltage_v silent_s interval_s probe_silent_s sensor impossible_rows unchanged_s
changed_overpotential_v changed_charge changed_mean_v overdue_s rows sum_v sum_apart_v sum_apart_v2 bled
compared surprise error_v error_square leaked leaking_days may_be_bled warmer_c nearest in_spread
agent_lead"""
PACK_FIELDS = """time_s interval_s raw_a current_a current_s mean_current_a current_silent_s measured_v
measured_s mismatch_v bms_soc mean_v has_balancing_flags has_probes limits_busy sensors_busy glitches
glitch_s glitch_v charge loaded_charge overpotential_v hysteresis temperature_c slope_v ohmic_ohm anchor_v
anchor_overpotential_v anchor_charge sign_agrees sign_disagrees reversed window rows sum_time_s
sum_current_a sum_overpotential_v sum_mean_v sum_mean_v2 sum_drop_v2 sum_drop_mean_v2 sum_drop_current_w
sum_charge sum_hysteresis uncounted_s closed_s closed_charge closed_overpotential_v reference_soc
place_soc place_sigma error_v error_square windows usual_drop_v top_soc moved soc_low soc_high
travelled"""
SLOT_FIELDS = "seen old open pending pending_s critical_s"
KINDS = """imbalance low_capacity high_resistance self_discharge over_voltage under_voltage over_temperature
under_temperature over_current sensor_fault stale_data"""
STATES = "top_offset inverse_capacity leak ohmic polarisation bias model_error lost_lithium"
"""The first was the offset at the present SOC. The last is new. A further filter followed the median cell."""
OFFSET, INVERSE_CAPACITY, OHMIC, POLARISATION, LOST_LITHIUM = 0, 1, 3, 4, 7
LOST_LITHIUM_SIGMA = 0.01
"""Small, since the capacities that version 1 learned include it."""
KNOWN_CAPACITY_SIGMA = 0.05


def upgrade(state: State, model: CellModel) -> State:
    pack = dict(zip(PACK_FIELDS.split(), state["pack"].ravel().tolist(), strict=True))
    filters, before = len(state["x"]), np.triu_indices(LOST_LITHIUM)
    x, P = np.zeros((filters, LOST_LITHIUM + 1)), np.zeros((filters, LOST_LITHIUM + 1, LOST_LITHIUM + 1))
    x[:, :LOST_LITHIUM] = state["x"]
    P[:, before[0], before[1]] = P[:, before[1], before[0]] = state["covariance"]
    P[:, LOST_LITHIUM, LOST_LITHIUM] = LOST_LITHIUM_SIGMA**2

    if not math.isnan(pack["reference_soc"]):
        both = [OHMIC, POLARISATION]
        pack["resistance_scale"] = max(1 + x[-1, both].sum(), 0.05)
        pack["resistance_variance"] = P[-1][both][:, both].sum()
        smaller = 1 + x[-1, INVERSE_CAPACITY]
        sigma = math.sqrt(P[-1, INVERSE_CAPACITY, INVERSE_CAPACITY] * max(pack["error_square"], 1)) / smaller
        if sigma <= KNOWN_CAPACITY_SIGMA:
            of_curve = model.uncertainty.soc / max(pack["soc_high"] - pack["soc_low"], 0.08)
            pack["capacity_ah"], pack["capacity_sigma"] = (
                model.capacity_ah / smaller,
                math.hypot(sigma, of_curve),
            )
        to_top = np.eye(LOST_LITHIUM + 1)
        to_top[OFFSET, INVERSE_CAPACITY] = 1 - pack["reference_soc"]
        x, P = x @ to_top.T, to_top @ P @ to_top.T

    upper = np.triu_indices(LOST_LITHIUM + 1)
    return state | {
        "model": np.array(model.fingerprint if str(state["model"]) == _fingerprint(model) else ""),
        "period": np.array(math.nan),
        "pack": np.array(list(pack.values())),
        "pack_names": _text(" ".join(pack)),
        "cell_names": _text(CELL_FIELDS),
        "slot_names": _text(SLOT_FIELDS),
        "kinds": _text(KINDS),
        "state_names": _text(STATES),
        "x": x[:-1],
        "covariance": P[:-1, upper[0], upper[1]],
    }


def _fingerprint(model: CellModel) -> str:
    equations = model.model_dump_json(
        include={"capacity_ah", "ocv_v", "hysteresis_v", "r0_ohm", "r0_charge_ohm", "rc_pairs"},
        exclude={"rc_pairs": {"__all__": {"diffusion_weight"}}},
    )
    return hashlib.sha256(equations.encode()).hexdigest()[:16]


def _text(words: str) -> np.ndarray:
    return np.frombuffer(words.encode(), np.uint8)
