"""Alerts: their formats, the endpoint that takes them, the outbox in which they wait, and their delivery."""
