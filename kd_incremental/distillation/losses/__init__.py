"""One file for each kind of loss. Equation numbers are the paper's."""
