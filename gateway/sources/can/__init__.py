"""CAN, live and from logs. Importing the modules here needs the `can` extra, except `formats`."""
