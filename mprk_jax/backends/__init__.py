"""How a JAX program is compiled. Nothing here knows of schemes."""
