"""The refiner, a retired network that older weights hold. It runs after GTCRN and a filter."""
