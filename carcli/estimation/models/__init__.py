"""Working models, which predict every patient's outcome under every arm."""
