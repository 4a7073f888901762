"""`gpa doctor`: proves a training run on this machine in a few minutes."""
