"""The checks that refuse a spec, or warn about it."""
