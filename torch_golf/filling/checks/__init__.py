"""Scoring fills on cells that they did not see."""
