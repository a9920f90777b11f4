"""Draws hostile problems, and counts wrong successes, failures and hangs."""
