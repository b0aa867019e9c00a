"""Reaction mechanisms.

ROBER, HIRES and POLLU, and their published solutions, are from Mazzia and Magherini (2008),
*Test Set for Initial Value Problem Solvers*, release 2.4, as distributed in the R package
deTestSet; here they are rewritten as reactions. The others are as stated by
PositiveIntegrators.jl.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mprk_jax.problems.base import Problem
from mprk_jax.systems.network import ReactionNetwork


def _mass_action(
    reactions: list[tuple[str, float]],
    species: str,
    y0: dict[str, float],
    end: float,
    published: list[float] | None = None,
) -> Problem:
    lines, constants = zip(*reactions, strict=True)
    network = ReactionNetwork(lines, species=species.split())
    start = np.array([y0.get(name, 0.0) for name in network.species])
    reference = None if published is None else np.array(published)
    return Problem(
        network, start, (0.0, end), np.array(constants), network.invariants, reference=reference
    )


def robertson() -> Problem:
    """Robertson's three reactions, ROBER, to t = 1e11."""
    reactions = [("A -> B", 0.04), ("2 B -> B + C", 3e7), ("B + C -> A + C", 1e4)]
    published = [2.083340149701255e-08, 8.333360770334713e-14, 0.999999979166505]
    return _mass_action(reactions, "A B C", {"A": 1.0}, 1e11, published)


def hires() -> Problem:
    """The high irradiance response of plants, with 8 species."""
    reactions = [
        ("-> Pr", 0.0007),
        ("Pr -> Pfr", 1.71),
        ("Pfr -> Pr", 0.43),
        ("Pfr -> PfrX", 8.32),
        ("PrX -> Pr", 8.32),
        ("PrX -> PfrX", 1.71),
        ("PfrX -> PrX", 0.43),
        ("PfrX -> PfrX2", 0.69),
        ("PrX2 -> PrX", 0.035),
        ("PrX2 -> PfrX2", 1.71),
        ("PfrX2 -> PrX2", 0.43),
        ("PfrX2 + E -> PfrX2E", 280),
        ("PfrX2E -> PrX2 + E", 0.43),
        ("PfrX2E -> PfrX2 + E", 0.69),
        ("PfrX2E -> E", 0.69),
    ]
    species = "Pr Pfr PrX PfrX PrX2 PfrX2 PfrX2E E"
    published = [
        0.0007371312573325668,
        0.0001442485726316185,
        5.888729740967575e-05,
        0.001175651343283149,
        0.002386356198831331,
        0.006238968252742796,
        0.002849998395185769,
        0.002850001604814231,
    ]
    y0 = {"Pr": 1.0, "E": 0.0057}
    return _mass_action(reactions, species, y0, 321.8122, published)


def pollu() -> Problem:
    """Air pollution, with 20 species (Verwer 1994)."""
    reactions = [
        ("NO2 -> NO + O3P", 0.35),
        ("NO + O3 -> NO2", 26.6),
        ("NO + HO2 -> NO2 + OH", 12300),
        ("HCHO -> 2 HO2 + CO", 0.00086),
        ("HCHO -> CO", 0.00082),
        ("OH + HCHO -> HO2 + CO", 15000),
        ("ALD -> HO2 + CO + MEO2", 0.00013),
        ("OH + ALD -> C2O3", 24000),
        ("NO + C2O3 -> NO2 + MEO2 + CO2", 16500),
        ("NO2 + C2O3 -> PAN", 9000),
        ("PAN -> NO2 + C2O3", 0.022),
        ("NO + MEO2 -> NO2 + CH3O", 12000),
        ("CH3O -> HO2 + HCHO", 1.88),
        ("NO2 + OH -> HNO3", 16300),
        ("O3P -> O3", 4.8e06),
        ("O3 -> O1D", 0.00035),
        ("O3 -> O3P", 0.0175),
        ("O1D -> 2 OH", 1e08),
        ("O1D -> O3P", 4.44e11),
        ("OH + SO2 -> HO2 + SO4", 1240),
        ("NO3 -> NO", 2.1),
        ("NO3 -> NO2 + O3P", 5.78),
        ("NO2 + O3 -> NO3", 0.0474),
        ("NO2 + NO3 -> N2O5", 1780),
        ("N2O5 -> NO2 + NO3", 3.12),
    ]
    species = "NO2 NO O3P O3 HO2 OH HCHO CO ALD MEO2 C2O3 CO2 PAN CH3O HNO3 O1D SO2 SO4 NO3 N2O5"
    published = [
        0.05646255480022769,
        0.1342484130422339,
        4.139734331099427e-09,
        0.005523140207484359,
        2.018977262302196e-07,
        1.464541863493966e-07,
        0.07784249118997964,
        0.3245075353396018,
        0.007494013383880406,
        1.622293157301561e-08,
        1.135863833257075e-08,
        0.002230505975721359,
        0.000208716288279863,
        1.396921016840158e-05,
        0.008964884856898295,
        4.352846369330103e-18,
        0.006899219696263405,
        0.0001007803037365946,
        1.772146513969984e-06,
        5.682943292316392e-05,
    ]
    y0 = {"NO": 0.2, "O3": 0.04, "HCHO": 0.1, "CO": 0.3, "ALD": 0.01, "SO2": 0.007}
    return _mass_action(reactions, species, y0, 60.0, published)


def brusselator() -> Problem:
    """The Brusselator with its reservoirs (Bonaventura and Della Rocca 2017)."""
    lines = ["A -> X", "B + X -> D + Y", "2 X + Y -> 3 X", "X -> E"]
    y0 = {"A": 10.0, "B": 10.0, "X": 0.1, "Y": 0.1}
    return _mass_action([(line, 1.0) for line in lines], "A B D E X Y", y0, 10.0)


def mapk() -> Problem:
    """A minimal MAPK cascade, which oscillates (Blanes, Iserles and Macnamara)."""
    reactions = [
        ("u1 + u2 -> u4", 100 / 3),
        ("u4 -> u1 + u3", 1 / 3),
        ("u1 + u3 -> u1 + u5", 50.0),
        ("u5 -> u3", 0.5),
        ("u3 -> u2", 10 / 3),
        ("u6 -> u1", 0.1),
        ("u1 -> u6", 0.7),
    ]
    y0 = {"u1": 0.1, "u2": 0.175, "u3": 0.15, "u4": 1.15, "u5": 0.81, "u6": 0.5}
    return _mass_action(reactions, " ".join(y0), y0, 200.0)


_SUNRISE, _SUNSET = 4.5, 19.5


def _sunlit(t: Array, y: Array, k: Array) -> Array:
    o1d, o, o3, o2, no, no2 = y
    x = (2 * (t / 3600 % 24) - _SUNRISE - _SUNSET) / (_SUNSET - _SUNRISE)
    sun = jnp.where(abs(x) < 1, (1 + jnp.cos(jnp.pi * x * x)) / 2, 0)
    reactants = [
        sun**3 * o2,
        o * o2,
        sun * o3,
        o * o3,
        sun**2 * o3,
        o1d,
        o1d * o3,
        no * o3,
        no2 * o,
        sun * no2,
        no * o,
    ]
    return jnp.array([k[i] * value for i, value in enumerate(reactants)])


def stratospheric() -> Problem:
    """Ozone over three days and nights, in molecules a cm^3 and seconds.

    The rates are those of Nüsslein, Ranocha and Ketcheson (2021). Its `breaks` are the
    sunrises and sunsets.
    """
    reactions = {
        "O2 -> 2 O": 2.643e-10,
        "O + O2 -> O3": 8.018e-17,
        "O3 -> O + O2": 6.120e-4,
        "O + O3 -> 2 O2": 1.567e-15,
        "O3 -> O1D + O2": 1.070e-3,
        "O1D -> O": 7.110e-11 * 8.120e16,
        "O1D + O3 -> 2 O2": 1.200e-10,
        "NO + O3 -> NO2 + O2": 6.062e-15,
        "NO2 + O -> NO + O2": 1.069e-11,
        "NO2 -> NO + O": 1.289e-2,
        "NO + O -> NO2": 1.0e-8,
    }
    species = ["O1D", "O", "O3", "O2", "NO", "NO2"]
    return Problem(
        ReactionNetwork(reactions, species=species, rates=_sunlit),
        y0=np.array([9.906e1, 6.624e8, 5.326e11, 1.697e16, 4e6, 1.093e9]),
        t_span=(4.32e4, 3.024e5),
        args=np.array(list(reactions.values())),
        invariants=np.array([[1.0, 1, 3, 2, 1, 2], [0, 0, 0, 0, 1, 1]]),
        breaks=3600 * np.add.outer([0, 24, 48], [_SUNSET, 24 + _SUNRISE]).ravel(),
    )
