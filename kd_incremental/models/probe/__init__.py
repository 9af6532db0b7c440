"""A linear probe: one linear layer on a transformer's tokens. It is the network of the `dino` preset."""
