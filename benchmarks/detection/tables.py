"""Prints Markdown tables."""


def row(*entries):
    print("| " + " | ".join(map(str, entries)) + " |", flush=True)


def header(*entries):
    print()
    row(*entries)
    row(*["---"] * len(entries))
