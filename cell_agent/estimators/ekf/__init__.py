"""The default estimator: an extended Kalman filter that also estimates what is wrong with its model."""

from cell_agent.estimators.ekf.filter import Ekf

__all__ = ["Ekf"]
