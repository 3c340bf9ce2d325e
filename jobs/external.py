"""A wrapper around an external program, which reads an input file, takes a seed and writes an output file.

The program here is awk, since every Unix has it.

Try: mcdist run external.py:standby -n 2000 --timeout 10 --skip-failures
"""

import mcdist as mc

SIMULATOR = """
BEGIN { srand(seed) }
$1 <= 0 { print "line " NR ": a failure rate must be positive" > "/dev/stderr"; exit 3 }
{ life += -log(1 - rand()) / $1 }
END { printf "%.17g\\n", life > "life.out" }
"""


@mc.experiment(vectorized=False)
def standby(rng, rates=(1.0, 2.0), mission=1.0):
    """The life of a unit with cold spares, from a program that knows nothing of Python.

    Each part has an exponential life, and the next takes over when it fails. With the rates 1 and 2, the mean life is
    1.5, and the mission is survived with probability 2/e − 1/e² = 0.600424. Try -n 2000.
    """
    with mc.Scratch(rng) as scratch:
        (scratch.folder / "parts.in").write_text("".join(f"{rate}\n" for rate in rates))
        scratch.run("awk", "-v", f"seed={scratch.seed}", SIMULATOR, "parts.in")
        life = float((scratch.folder / "life.out").read_text())
    return {"life": life, "survives": life > mission}
