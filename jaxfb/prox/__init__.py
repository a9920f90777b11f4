"""The algorithms behind the proxes."""
