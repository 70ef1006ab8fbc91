"""The MQTT topics of BMS bridges. Each bridge is a TOML file in devices/."""
