"""Cell models, state-of-charge estimators and identification from test data."""
