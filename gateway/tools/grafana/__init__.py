"""Grafana dashboards and alert rules, built from code. Needs the `grafana` extra."""
