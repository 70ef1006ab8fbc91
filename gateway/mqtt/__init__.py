"""MQTT: the connection, the topics, the sample messages and the embedded broker."""
