"""``python -m benchmarks [PART ...]``: speed and memory, as Markdown tables. Run it on an idle machine."""

import argparse
import platform

from threadpoolctl import threadpool_limits

from beamgym.compute.threads import thread_count
from beamgym.evaluation.provenance import processor
from benchmarks import (
    busy_machine,
    decisions,
    first_use,
    footprint,
    network_speed,
    nr_growth,
    nr_speed,
    precision,
    speed,
)

PARTS = {
    "steps": speed.steps,
    "nr": nr_speed.steps,
    "network": network_speed.slots,
    "growth": nr_growth.growth,
    "precision": precision.errors,
    "stages": speed.stages,
    "observations": speed.observations,
    "solvers": speed.solvers,
    "agents": speed.agent_decisions,
    "rzf": speed.precoders,
    "scaling": footprint.scaling,
    "memory": footprint.memory,
    "start": footprint.start_up,
    "compile": first_use.first_comparison,
    "decisions": decisions.against_release,
    "busy": busy_machine.readme_ppo,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)} (default: all)")
    chosen = parser.parse_args().parts or PARTS
    if unknown := set(chosen) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    print(f"{processor()}, {thread_count()} threads, Python {platform.python_version()}")
    with threadpool_limits(1, "blas"):  # Threads only slow BLAS down on matrices this small.
        for part in chosen:
            header, *rows = PARTS[part]()
            print("", *(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)), sep="\n")


if __name__ == "__main__":
    main()
