"""What a column, signal or topic can stand for."""

import difflib
from typing import Literal, get_args

from gateway.config.units import Quantity

Role = Literal[
    "time",
    "current",
    "voltage",
    "temperature",
    "pack_voltage",
    "bms_soc",
    "soc_ref",
    "balancing",
    # Two unsigned signals in place of the current:
    "charge_current",
    "discharge_current",
    # How a table is laid out:
    "date",
    "direction",
    "cell",
    "signal",
    "value",
]
ROLE_QUANTITIES: dict[Role, Quantity] = {
    "time": "time",
    "current": "current",
    "charge_current": "current",
    "discharge_current": "current",
    "voltage": "voltage",
    "pack_voltage": "voltage",
    "temperature": "temperature",
    "bms_soc": "share",
    "soc_ref": "share",
}
PER_CELL_ROLES: tuple[Role, ...] = ("voltage", "temperature", "balancing")
ONE_WAY_ROLES: tuple[Role, ...] = ("charge_current", "discharge_current")
CURRENT_ROLES: tuple[Role, ...] = ("current", *ONE_WAY_ROLES)
LEFT_OUT = "none"
"""In place of a name: do not look for this role."""


def check_role(text: str) -> str:
    roles = get_args(Role)
    if text in roles:
        return text
    close = difflib.get_close_matches(str(text).lower(), roles, n=1, cutoff=0.5)
    advice = f"did you mean {close[0]}?" if close else f"the roles are {', '.join(roles)}"
    raise ValueError(f"is not a role ({advice})")
