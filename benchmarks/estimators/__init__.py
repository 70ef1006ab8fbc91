"""Compares the SOC estimators on real logs, and repeats each paper's own experiment."""
