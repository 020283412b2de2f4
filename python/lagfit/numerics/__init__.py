"""General numerical methods, which know nothing of models or noise."""
