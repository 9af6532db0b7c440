"""Later work: methods that are not the paper's. Each names its source."""
