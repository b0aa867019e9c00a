"""KPP's mechanisms. Their inline code is read as formulae, and never run."""
