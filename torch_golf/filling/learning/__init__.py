"""How the automatic model is chosen and checked, and what it learns from hidden cells."""
