"""A file for each shape, with its distance, its starting guesses and its fields."""
