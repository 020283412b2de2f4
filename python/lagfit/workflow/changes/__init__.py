"""The changes that `lagfit improve` tries on a model, and how it screens, fits and judges them."""
