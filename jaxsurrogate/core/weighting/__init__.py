"""How a trial was run, as changes to the weights and to the variances of a next trial."""
