"""One scheduler for each Crazyradio. `address`, `rota`, `lane` and `scheduler` are pure, and `simulate` runs them."""
