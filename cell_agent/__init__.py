"""Cell models, state-of-charge estimators and identification from test data.

Only the names in `__all__` are public. The modules behind them may change.
"""

from typing import TYPE_CHECKING

from cell_agent.exports import lazily

__all__ = ["CellAgents", "CellModel", "Estimates", "PackwatchError", "Samples", "load_cell"]

if TYPE_CHECKING:
    from cell_agent.agents import CellAgents
    from cell_agent.errors import PackwatchError
    from cell_agent.estimates import Estimates
    from cell_agent.library import load_cell
    from cell_agent.model import CellModel
    from cell_agent.samples import Samples
else:
    __getattr__ = lazily(__name__, "errors", "samples", "estimates", "model", "library", "agents")
