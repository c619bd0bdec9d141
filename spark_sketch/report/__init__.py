"""Private: results in words and HTML."""
