"""The service split over processes: agents and their manager, gateways and their centre."""
