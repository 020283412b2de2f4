"""What follows from a finished fit: its signal at other times, forecasts, and its evidence."""
