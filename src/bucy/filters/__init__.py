"""What every filter supplies, and a folder for each family of filters."""
