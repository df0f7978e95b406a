"""Scores, calibration, Rubin's rules and the pooled linear model."""
