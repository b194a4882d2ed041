"""From a protocol's assumptions to its size: by formula, and then by simulation."""
