"""CAN, live and from logs. python-can and cantools, the `can` extra, are imported only when used."""
