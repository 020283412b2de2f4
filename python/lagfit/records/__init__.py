"""The form of what a result holds: its summary, its draws and its warnings."""
