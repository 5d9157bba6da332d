"""Markov chains: on the parameters alone, and with the papers' latent variables."""
