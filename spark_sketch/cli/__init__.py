"""Private: the command line and the spark-submit jobs."""
