"""Predictions where there is no record: at new places, and at the short-lived stations of a network."""
