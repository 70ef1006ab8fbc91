"""A pack's way from messages to reports, shared by `analyze` and every role. It does no I/O."""
