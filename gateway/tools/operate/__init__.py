"""The operator's side of commands: reaches a service by its page, or a fleet by its cluster and InfluxDB."""
