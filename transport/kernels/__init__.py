"""The link models, for Numba to compile. Only the process that builds the engine imports them."""
