"""SBML models and PEtab problems, as the tables of a model file."""
