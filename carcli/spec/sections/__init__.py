"""The sections of a spec, as written."""
