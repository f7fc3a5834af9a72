"""Values at scattered places: `Kriging`, and the stations of a network."""
