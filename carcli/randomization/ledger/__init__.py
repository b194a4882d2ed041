"""Allocation of one patient at a time, against an append-only SQLite file."""
