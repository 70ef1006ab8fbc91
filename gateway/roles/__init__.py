"""The processes that the commands start, each composed of an intake, a stage, persistence and outputs."""
