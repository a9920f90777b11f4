"""Loops over single entries that run at the speed of C on a CPU."""
