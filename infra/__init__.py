"""Real Kafka and Flink servers for development and tests, run from a checkout."""
