"""Getting started: what `packwatch init` finds and writes, and what `packwatch check` tries."""
