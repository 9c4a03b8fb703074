"""Models of a few common components: principal components, and latent factors."""
