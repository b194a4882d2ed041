"""Blocks of text and tables, which the terminal and the report share."""
