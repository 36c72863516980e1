"""How the bandwidth was chosen, and how much the estimates owe to it."""
