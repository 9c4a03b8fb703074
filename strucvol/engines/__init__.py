"""The recursions that models are assembled from."""
