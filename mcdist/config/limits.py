"""Stated limits, far above real use. Input past one is refused before any work starts."""

MAX_N = 10**15
MAX_OUTPUT_VALUES = 100_000
MAX_CONTROLS = 256
MAX_STRATA = 4096
MAX_SKETCHES = 32
MAX_POINTS = 100_000
MAX_CHUNK_SIZE = 2**26
MAX_FILE_BYTES = 16 * 2**20
MAX_PARAMETER_VALUES = 100_000
MAX_FORMULAS = 256
MAX_FORMULA_LENGTH = 2000
MAX_SKETCHED_ELEMENTS = 4096
MAX_VALUES_IN_MEMORY = 2**27  # of the samples that a run with no store keeps
