"""Compiled stand-ins for definitions elsewhere, chosen by `carcli.seam`. To check a formula, read its definition."""
