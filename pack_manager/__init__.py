"""Pack state, the comparison of cells, diagnoses and alerts."""
