"""What a claim at a confidence level is made of: splits, bets, bounds on means, tolerances."""
