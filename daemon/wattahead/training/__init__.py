"""Retraining: when it is due, the job itself, and the child process that the daemon runs it in."""
