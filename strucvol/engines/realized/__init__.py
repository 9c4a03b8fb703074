"""Models of realized covariances, which are observed on each date."""
