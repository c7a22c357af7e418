"""From checked options to results."""
