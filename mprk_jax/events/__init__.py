"""One kind of condition, its roots, and what fires there."""
