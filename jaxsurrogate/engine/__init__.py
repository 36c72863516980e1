"""From a trial and its options to θ, and from θ to raw results."""
