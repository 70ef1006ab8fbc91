"""The `packwatch` command: flags, and text for the terminal."""
