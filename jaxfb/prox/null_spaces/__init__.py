"""The null space of some rows of a linear map D, for each way to hold D."""
