"""From a Table to the rounds of a problem: their order, delays, features and targets."""
