"""Runs that a program drives, by setting params and advancing the time in turn."""
