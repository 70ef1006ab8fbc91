"""Pack state, the comparison of cells, diagnoses and alerts.

Only the names in `__all__` are public. The modules behind them may change.
"""

from typing import TYPE_CHECKING

from cell_agent.exports import lazily

__all__ = ["Alert", "PackManager", "PackReport", "Thresholds"]

if TYPE_CHECKING:
    from pack_manager.manager import PackManager
    from pack_manager.report import Alert, PackReport
    from pack_manager.thresholds import Thresholds
else:
    __getattr__ = lazily(__name__, "thresholds", "report", "manager")
