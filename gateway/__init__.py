"""Everything that touches the outside. Its interface is the `packwatch` command, not these modules."""

__all__: list[str] = []
