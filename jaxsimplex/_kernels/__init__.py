"""The mathematics: arrays in, arrays out. Never calls a user's function."""
