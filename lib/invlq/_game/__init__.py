"""Plants and games, what makes an equilibrium, its certificate, and the forward problem."""
