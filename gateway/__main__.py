"""Lets `python -m gateway` stand in for the `packwatch` command."""

from gateway.cli.main import main

main()
