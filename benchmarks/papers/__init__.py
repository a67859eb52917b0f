"""One script for each paper, which reruns its main tables."""
