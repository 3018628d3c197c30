"""Partition, launch, the worker's loop, the clock, checkpoints and results."""
