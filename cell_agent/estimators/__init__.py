"""The SOC estimators: each is one file, and one row of this table."""

from importlib import import_module

from cell_agent.errors import CellModelError
from cell_agent.estimators.base import Estimator

ESTIMATORS = {
    "ekf": "ekf.Ekf",
    "plain-ekf": "plain_ekf.PlainEkf",
    "ukf": "ukf.Ukf",
    "aekf": "aekf.Aekf",
    "pi": "pi.PiObserver",
    "rbf-ekf": "rbf_ekf.RbfEkf",
    "coulomb": "coulomb.Coulomb",
}


def estimator_class(name: str) -> type[Estimator]:
    if name not in ESTIMATORS:
        raise CellModelError(f"there is no estimator {name!r}; choose from {', '.join(ESTIMATORS)}")
    module, attribute = ESTIMATORS[name].split(".")
    found: type[Estimator] = getattr(import_module(f"{__name__}.{module}"), attribute)
    return found
