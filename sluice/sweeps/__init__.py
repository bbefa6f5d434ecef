"""A user's own grid of simulations. `file` reads it, `cells` measures it, `tables` reports it."""
