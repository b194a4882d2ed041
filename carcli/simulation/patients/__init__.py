"""The simulated patients, and their true effects."""
