"""Private: engines feed blocks to a fold and merge its states, in process or on Spark."""
