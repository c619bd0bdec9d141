"""Private: columns and files become blocks. Arrow, but no Spark."""
