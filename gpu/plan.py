"""The rows of the two tables, the most important first."""

PRECISIONS = "float64", "float32"

CHECKS = {
    "network": "ReactionNetwork, Auto, ensemble",
    "dense": "PDS, MPRK43I, dense output",
    "events": "ODE, MPExplicit, events",
    "ring": "SparsePDS, MPRosenbrock, adjoint",
}
"""By their names in `gpu.checks`."""

BATCHES = [
    ("robertson", 2**10),
    ("seir", 2**10),
    ("pollu", 2**16),
    ("gradients", 2**14),
    ("seir", 2**20),
    ("robertson", 2**20),
    ("robertson", 2**15),
    ("seir", 2**15),
]
"""By their names in `gpu.races`, with their members."""

SMALL_BATCHES = [("robertson", 16), ("seir", 64), ("pollu", 16), ("gradients", 16)]
