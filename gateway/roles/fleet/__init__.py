"""Workers that share a fleet on a NATS JetStream cluster; see docs/fleet.md."""
