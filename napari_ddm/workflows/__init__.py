"""Steps and recipes, their runs on many files, jobs on a cluster, and the reports of all these."""
