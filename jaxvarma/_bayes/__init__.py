"""Everything that needs NumPyro. `jaxvarma.bayes` is its public face."""
