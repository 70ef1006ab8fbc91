"""Sources whose signals arrive one by one: CAN, MQTT bridges and per-cell topics."""
