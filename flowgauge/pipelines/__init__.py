"""The graphs, their options, and the folders that they write."""
