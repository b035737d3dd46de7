"""Which values are usable: the evidence against them, and the one rule that weighs it."""
