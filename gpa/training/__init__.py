"""Trains a generator: the loop, its step, and what a run writes."""
