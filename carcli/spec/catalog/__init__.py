"""The estimators and the types of outcome, each declared once."""
