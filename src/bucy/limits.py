"""The stated limits. Each is checked before the memory or the time is spent."""

MAX_STEPS = 10**9
"""Solver steps between two consecutive times of a record."""

MAX_DEGREE = 24
"""The degree of a polynomial whose Gaussian expectation is taken."""

MAX_MONOMIALS = 200_000
"""Monomials in the expansion of such a polynomial."""

MAX_GRID_POINTS = 4_000_000
"""Points of a grid filter, over all dimensions and modes."""

MAX_PARTICLES = 10_000_000
"""Particles of a particle filter."""

MAX_TIMES = 100_000_000
"""Times in one simulated record."""

MAX_FILE_BYTES = 2**30
"""The size of a data file, after any decompression."""

MAX_SBML_BYTES = 2**25
"""The size of an SBML file."""

MAX_SBML_ELEMENTS = 500_000
"""XML elements in an SBML file."""

MAX_SBML_DEPTH = 200
"""How deeply those elements, or the brackets of a PEtab formula, are nested."""

MAX_SBML_STATES = 2_500
"""States of an SBML model."""

MAX_FORMULA_OPERATIONS = 200_000
"""Operations in the formulas of an SBML model or a PEtab problem, with functions expanded."""

MAX_PETAB_BYTES = 2**26
"""The size of a PEtab table."""

MAX_PETAB_VALUES = 20_000_000
"""Experiments times rows times outputs, in the batch that a PEtab problem becomes."""

MAX_STARTS = 10_000
"""Starting points of one fit."""

MAX_HESSIAN = 5_000
"""Fitted numbers for which a fit computes standard errors."""

MAX_PANELS = 64
"""Panels in one figure."""

MAX_RUNS = 2**31 - 1
"""Runs of one Monte Carlo study."""

MAX_CHUNK_BYTES = 2**33
"""The arrays that one chunk of a Monte Carlo study holds, where the device reports no limit."""

MAX_SENSITIVITIES = 500_000_000
"""Derivatives held at once to compute the Fisher information of a planned experiment."""

MAX_REHEARSED = MAX_SENSITIVITIES
"""The name of that limit in release 0.1.0."""
