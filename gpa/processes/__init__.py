"""Several processes on one job, and the signals that stop them."""
