"""Where samples come from, in logs and live: tables, CAN and BMS bridges."""
