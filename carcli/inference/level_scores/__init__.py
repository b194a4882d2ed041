"""Each level's score for one common effect, from which the interaction test is built."""
