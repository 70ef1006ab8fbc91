"""The state file: checkpoints, the input journal, alerts, history and the outbox, in one SQLite file."""
