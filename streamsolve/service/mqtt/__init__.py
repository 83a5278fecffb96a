"""Rows from an MQTT broker, and estimates and events to it."""
