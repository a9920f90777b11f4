"""Redraws the paper's Figures 1 to 7 in docs/figures, and prints the tables of docs/paper.md.

python -m benchmarks.figures [--quick] [--keep FOLDER]
"""

import argparse
import pathlib
import pickle
import tempfile
import time

import jax

from benchmarks.figures import claims, drawing, experiments


def measured(name, seed, sizes, folder):
    """The experiment's results, read from `folder` if an earlier run left them there."""
    file = folder and folder / f"{name}-{seed}.pickle"
    if file and file.exists():
        return pickle.loads(file.read_bytes())
    start = time.process_time()
    result = experiments.run(name, seed, sizes)
    print(f"{name}, seed {seed}: {time.process_time() - start:.0f} CPU-seconds", flush=True)
    if file:
        file.write_bytes(pickle.dumps(result))
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one Lasso, to a temporary folder")
    parser.add_argument(
        "--keep", type=pathlib.Path, help="a folder in which to keep and reuse runs"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.default_backend()}")

    plan, keep = experiments.PLAN, options.keep
    output = pathlib.Path(__file__).parents[2] / "docs" / "figures"
    if options.quick:
        plan, keep = {"l1": plan["l1"]._replace(seeds=1, second_order=None)}, None
        output = pathlib.Path(tempfile.mkdtemp(prefix="jaxfb-figures-"))
    if keep:
        keep.mkdir(parents=True, exist_ok=True)
    results = {
        name: [measured(name, seed, sizes, keep) for seed in range(sizes.seeds)]
        for name, sizes in plan.items()
    }
    drawing.draw_all(results, output)
    print(*claims.tables(results), f"The figures are in {output}.", sep="\n\n")


main()
