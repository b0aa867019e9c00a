"""Random models with a known truth, each run in ways that must agree.

python -m tests.net [count] [--way NAME] [--seed N]

`models` says what a model is, `draws` makes one, and `truth` solves it without JAX. `systems`
spells it for the library, `ways` and `gradients` run it, and `verdicts` judges and shrinks.
"""
