"""How the bandwidth was chosen, and how much it matters."""
