"""The one way from a source's names and raw values to cells and SI units: tables, CAN and bridges alike."""
