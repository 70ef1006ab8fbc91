"""The `packwatch` command: a module per subcommand."""
