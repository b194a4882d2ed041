"""Test statistics. A p-value, an interval and a margin all come from a statistic's one function `z`."""
