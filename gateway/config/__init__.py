"""Settings: one module per section. Every key is also a flag, with dashes for underscores."""
