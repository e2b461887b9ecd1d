"""Containers, validation and calendars."""
