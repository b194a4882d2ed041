"""YAML loading, the spec's models, and expressions."""
