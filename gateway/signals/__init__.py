"""The one way from a source's names, units and times to rows of samples: tables, CAN and bridges alike."""
