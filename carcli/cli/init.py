from pathlib import Path
from typing import Annotated

import typer

from carcli.templates import TEMPLATES


def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write.")] = Path(),
    template: Annotated[str, typer.Option(metavar="NAME", help=f"One of {', '.join(TEMPLATES)}.")] = TEMPLATES[0],
) -> None:
    """Write a commented spec, with simulated data."""
    from carcli.output.terminal import printable
    from carcli.templates import write_template

    spec, data = write_template(template, folder)
    print(printable(f"Wrote {spec} and {data}, which holds simulated patients. Next:"))
    steps = [f"cd {folder}"] if folder != Path() else []
    steps += ["carcli size"] * ("\nassume:" in spec.read_text(encoding="utf-8"))
    for step in (*steps, "carcli randomize", "carcli analyze trial.yaml", "carcli simulate"):
        print(printable(f"  {step}"))
