"""From first orbits to the orbit that fits: residuals, minimisers, outliers and verdicts."""
