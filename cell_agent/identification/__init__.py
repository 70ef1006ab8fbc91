"""Fits a cell model to test logs. `fit.fit_cell` is the way in."""
