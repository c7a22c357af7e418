"""What every layer uses: host and device arrays, statuses, names and messages."""
