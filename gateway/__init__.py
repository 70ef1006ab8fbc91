"""Everything that touches the outside. Its interface is the `packwatch` command, not these modules."""

__version__ = "0.1.0"
__all__: list[str] = []
