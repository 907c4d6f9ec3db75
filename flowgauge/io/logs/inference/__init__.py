"""Infers a log's format from a sample, by the names and the values of its fields. The result is a declared format."""
