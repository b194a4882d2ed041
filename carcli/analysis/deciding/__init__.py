"""From the statistics of one real trial to its verdicts."""
