"""Real-time scheduling, the pacing of ticks and histograms of their timing."""
