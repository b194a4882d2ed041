"""Stages and looks: their tests, boundaries, forecasts and estimates."""
