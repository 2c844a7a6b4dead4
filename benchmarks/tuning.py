"""How well the search spends its evaluations: `python -m benchmarks.tuning [search|start]`.

`search` sets CMA-ES beside random search, with equal numbers of evaluations on the 7 x 7 twin.
`start` counts the evaluations that XOR needs on the virtual lab, from scratch and from a result
on a twin that is a few per cent off the lab's chip.
"""

import argparse
import tempfile
from pathlib import Path

import nanotwin
from instruments.virtual import VirtualLab
from protocols.units import format_quantity

NETWORK = {"lattice": 7}
CHIP = NETWORK | {
    "junction_capacitance": 1.03 * 2.5559e-18,
    "substrate_capacitance": 0.96 * 0.28e-18,
    "resistance": 1.05 * 25e6,
    "spread": {"resistance": 0.05, "offset_charge": 0.02, "seed": 1},
}
TARGET = 0.5


def describe(summary: dict, key: str = "score") -> str:
    return format_quantity(summary[key], "", summary[f"{key}_error"])


def compare_searches(task: str, seed: int) -> None:
    twin = nanotwin.Twin(seed=seed, network=NETWORK, workers=1)
    for name, screening in (("CMA-ES", None), ("random", 1.0)):
        search = nanotwin.Tune(task=task, screening=screening, seed=seed)
        summary = nanotwin.tune(search, twin).summary
        print(
            f"{task}, seed {seed}, {name}: score {describe(summary)} after "
            f"{summary['evaluations']} evaluations of cost {summary['cost']:.1f} s; "
            f"reached: {summary['reached']}",
            flush=True,
        )


def compare_starts(seed: int) -> None:
    search = nanotwin.Tune(task="xor", seed=seed)
    rehearsal = nanotwin.tune(search, nanotwin.Twin(seed=seed, network=NETWORK, workers=1))
    print(f"seed {seed}, on the twin: score {describe(rehearsal.summary)}", flush=True)
    search = search.replace(target=TARGET, threshold=rehearsal.summary["threshold"])
    for name, start in (("from the twin", rehearsal), ("from scratch", None)):
        chip = nanotwin.Twin(seed=seed, memory="carried", network=CHIP)
        with tempfile.TemporaryDirectory() as folder, VirtualLab(chip, seed=seed) as lab:
            lab.write_rig(rig := Path(folder, "rig.toml"))
            summary = nanotwin.tune(search, rig, Path(folder, "run.h5"), start=start).summary
        unrefined = f" (unrefined {describe(summary, 'start_score')})" if start else ""
        print(
            f"seed {seed}, {name}: {summary['evaluations']} evaluations, score "
            f"{describe(summary)}{unrefined}; {TARGET} reached: {summary['reached']}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["search", "start"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--task", default="xor")
    options = parser.parse_args()
    for seed in options.seeds:
        if options.part != "start":
            compare_searches(options.task, seed)
        if options.part != "search":
            compare_starts(seed)


if __name__ == "__main__":
    main()
