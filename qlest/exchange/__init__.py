"""SBML models and PEtab problems, turned into decks."""
