"""How the automatic fill chooses: the data proposes, and the likelihood or hidden cells decide."""
