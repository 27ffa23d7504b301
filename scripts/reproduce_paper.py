"""The 13 rows and two ablations of Dey, Borzì and Roy's tables, beside what each method here gives, with pictures."""

from __future__ import annotations

import argparse
import warnings
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import qpat_gpu as qpat
from qpat_gpu.backend import BACKENDS
from qpat_gpu.phantoms.paper import PUBLISHED_ABLATIONS, PUBLISHED_ERRORS

MAPS = ("diffusion", "absorption")


def paper_settings(truth: dict[str, Any], case: int, noise: int) -> dict[str, Any]:
    """What the paper is told: the phantom's range as bounds, and its weights. c is 100, not the printed 100/3."""
    bounds = {f"{name}_bounds": (truth[name].min(), truth[name].max()) for name in MAPS}
    weight = 0.1 if case in (2, 3) and noise else 0.01
    return {"method": "sqh", "scattering_ratio": 100, "absorption_weight": weight, "sparsity_weight": weight, **bounds}


def errors(result: qpat.Result, truth: dict[str, Any]) -> str:
    return " / ".join(f"{qpat.percent_error(getattr(result, name), truth[name]):.2f}" for name in MAPS)


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def draw(path: Path, truth: dict[str, Any], results: dict[str, qpat.Result]) -> None:
    figure = Figure(figsize=(3.1 * (1 + len(results)), 5.8), layout="constrained")
    for name, row in zip(MAPS, figure.subplots(2, 1 + len(results))):
        maps = {"truth": truth[name]} | {label: getattr(result, name) for label, result in results.items()}
        for axes, (label, values) in zip(row, maps.items()):
            shown = axes.imshow(values.T, origin="lower", extent=(-1, 1, -1, 1), vmin=0, vmax=1.1 * truth[name].max())
            axes.set_title(label)
        figure.colorbar(shown, ax=row, label=f"{name} ({'cm' if name == 'diffusion' else '1/cm'})")
    figure.savefig(path, dpi=80)


def draw_convergence(path: Path, results: dict[str, qpat.Result]) -> None:
    figure = Figure(figsize=(4.5, 3.2), layout="constrained")
    axes = figure.subplots()
    for start, result in results.items():
        axes.semilogy(result.history["objective"], ".-", label=start)
    axes.set(xlabel="Step", ylabel="J")
    axes.legend(title="Start")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", choices=BACKENDS, default="cpu")
    parser.add_argument("--out", type=Path, default=Path("paper_results"), help="the folder for tables and pictures")
    parser.add_argument("--cases", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    parser.add_argument("--cells", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", qpat.QpatWarning)
    arguments.out.mkdir(parents=True, exist_ok=True)
    rows, starts, peaks, ablations = [], [], [], []
    for (case, noise), published in PUBLISHED_ERRORS.items():
        if case not in arguments.cases:
            continue
        scan = qpat.simulate(f"paper{case}", arguments.cells, noise / 100, arguments.seed, backend=arguments.backend)
        truth, told, name = scan.truth, paper_settings(scan.truth, case, noise), [str(case), f"{noise}%"]

        run: Any = partial(qpat.reconstruct, scan.measurement, backend=arguments.backend)
        results = {
            "sqh, told the range": run(**told),
            "sqh, defaults": run(method="sqh"),
            "sqh, from regions": run(method="sqh", start="regions"),
            "fixed-point": run(method="fixed-point"),
            "auto": run(),
        }
        rows.append([*name, "{:.2f} / {:.2f}".format(*published), *(errors(r, truth) for r in results.values())])
        draw(arguments.out / f"case{case}_noise{noise}.png", truth, results)
        if not noise:
            from_each = {start: run(**told, start=start) for start in ("edges", "flat", "regions")}
            draw_convergence(arguments.out / f"case{case}_convergence.png", from_each)
            with_j = [f"{errors(one, truth)}; J = {one.history['objective'][-1]:.4f}" for one in from_each.values()]
            starts.append([name[0], errors(run(**told, max_iterations=0), truth), *with_j])
            pairs = [(getattr(results["auto"], name), truth[name]) for name in MAPS]
            peaks.append([name[0], *(" / ".join(f"{f(*p):.1f}" for p in pairs) for f in (qpat.psnr, qpat.paper_psnr))])
        for weight, figures in PUBLISHED_ABLATIONS.items() if case == 1 else ():
            found = [errors(run(**{**told, weight: 0.0, "start": start}), truth) for start in ("edges", "flat")]
            ablations.append([f"`{weight}` = 0", "{:.2f} / {:.2f}".format(*figures), *found])
    text = "\n\n".join(
        [
            "Percent error, diffusion / absorption.",
            table(["Case", "Noise", "Published", *results], rows),
            table(["Case", "The edge start alone", "SQH from there", "From a flat start", "From regions"], starts),
            table(["Case 1 with", "Published", "From the edge start", "From a flat start"], ablations),
            table(["Case", "auto: PSNR in dB", "auto: the paper's PSNR"], peaks),
        ]
    )
    (arguments.out / "tables.md").write_text(text + "\n", encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
