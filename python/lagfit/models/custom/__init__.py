"""Users' models: read a model file, check its expressions, and write its Stan program."""
