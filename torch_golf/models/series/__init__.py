"""Models of tables that are no mix of simultaneous latents: lags, delays, cycles and shared shapes."""
