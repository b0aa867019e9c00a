"""One description of a model, whatever its file, and all that can be done with it."""
