"""What is refused, and what is doubted."""
