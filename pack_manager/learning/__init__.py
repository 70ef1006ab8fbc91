"""Learns the cell model from the pack's own data. docs/learning.md explains the method."""
