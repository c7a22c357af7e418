"""Many starts, streamed in chunks: sampling, distinct minima, run files and clusters."""
