"""One script for each paper, which reruns its study and prints our figures beside the paper's."""
