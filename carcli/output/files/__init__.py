"""What is written to disk for programs."""
