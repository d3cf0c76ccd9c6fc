"""The latent space, and what is fitted in it: factors, clusters and curves. `selection` says which of them holds."""
