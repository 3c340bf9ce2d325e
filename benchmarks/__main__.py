"""Run every benchmark in turn: python -m benchmarks [--full]

The default sizes take under 20 minutes on two cores. The full ones take several hours.
"""

import subprocess
import sys
import time

from benchmarks.harness import FULL, parser

NAMES = (
    *("speed", "fast_speed", "fast_quality", "footprint", "samples", "own_code", "generated", "calibration"),
    *("sensitivity", "multilevel", "variance_reduction", "rare_speed", "rare_coverage", "rare_questions"),
    *("chain_speed", "chain_calibration", "scale", "faults"),
)

if __name__ == "__main__":
    parser(__doc__).parse_args()
    if not FULL:
        print("At these sizes a share rests on a few runs, and a timing on one. For firm figures, give --full.")
    began, failed = time.perf_counter(), []
    for name in NAMES:
        print(f"\n== {name}, at {(time.perf_counter() - began) / 60:.1f} min", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *sys.argv[1:]]).returncode:
            failed.append(name)
    print(f"\nAll took {(time.perf_counter() - began) / 60:.1f} min.")
    sys.exit(f"These failed: {', '.join(failed)}" if failed else 0)
