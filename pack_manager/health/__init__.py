"""Compares each cell with the reference cell, which is the pack's median. docs/diagnosis.md explains it."""
