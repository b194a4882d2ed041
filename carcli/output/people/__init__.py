"""The copy of the results that people read: in their own words, and turned so that more is better."""
