"""The outside of `packwatch fit`: reading test logs, and drawing the result."""
