"""MQTT: the connection, the embedded broker, and a sender that has each message confirmed."""
