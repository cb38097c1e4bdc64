"""The demo: simulate a survey, fit it, print the estimates beside the truth, and save a map."""

import argparse
from pathlib import Path


def main(arguments: list[str] | None = None) -> None:
    """Run the demo."""
    parser = argparse.ArgumentParser(prog="python -m pymc_scr", description=__doc__)
    parser.add_argument("--map", type=Path, default="density_map.png", help="the PNG to write")
    path = parser.parse_args(arguments).map
    if path.is_dir() or not path.parent.is_dir():
        parser.error(f"--map needs the name of a file in a folder that exists, not {path}")

    # Imported late, so that --help need not wait for PyMC.
    from matplotlib.figure import Figure
    from rich.console import Console

    import pymc_scr as scr

    survey, habitat = scr.examples.survey()
    print(f"{survey}\n\nFitting. The first run ever also compiles the kernels, for a minute or so.")
    model = scr.examples.model()
    idata = scr.sample(model, random_seed=1, progressbar=Console().is_terminal)

    truth = {"N": len(survey.centres), "D": habitat.covariates["true_density"].mean()}
    truth |= scr.examples.TRUTH
    table = scr.summary(idata).loc[list(truth), ["mean", "sd", "lower", "upper", "ess_bulk"]]
    table.insert(0, "truth", truth.values())
    print(f"\n{table.to_string(float_format='{:.4g}'.format, index_names=False)}")
    print("\nlower to upper is the 95% interval. D is per km², and sigma is in metres.")

    figure = Figure(figsize=(11, 4.6), layout="constrained")
    expected, realised = figure.subplots(1, 2)
    surface = scr.density_surface(idata, model)
    scr.plot_density(surface, model, "expected", ax=expected)
    scr.plot_density(surface, None, "realised", ax=realised)
    realised.scatter(*survey.centres.T, s=7, color="orangered")
    expected.set_title("Density by forest cover, and the detectors")
    realised.set_title("This population, and its true centres")
    figure.savefig(path, dpi=110, format="png")
    print(f"The map is in {path}.")


if __name__ == "__main__":
    main()
