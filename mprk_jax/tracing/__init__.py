"""The one door for users' functions: their programs, identity, sparsity and switches."""
