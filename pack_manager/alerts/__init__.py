"""The rules that raise alerts, their life cycle, and their wording."""
