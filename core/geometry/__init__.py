"""The array's geometry: sectors, array manifolds, and the channels that are in use."""
