"""One pack's way from samples to reports, shared by `analyze` and the live service."""
