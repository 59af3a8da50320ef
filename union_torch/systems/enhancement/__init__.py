"""The union as a filter on the waveform."""
