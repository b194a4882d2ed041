"""Bytes, YAML, dates and labels as text."""
