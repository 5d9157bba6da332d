"""One symbol's trades: cleaning, the tick grid, outcomes and covariates. Internal."""
