"""Fail unless .ci/oldest.txt pins exactly the lower bounds in pyproject.toml."""

from pathlib import Path

import tomllib

ROOT = Path(__file__).resolve().parents[1]

project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
declared = project["dependencies"]
for extra in ("plot", "dask", "lazy", "office"):
    declared += [requirement for requirement in extras[extra] if ">=" in requirement]
bounds = {requirement.replace(">=", "==") for requirement in declared}

lines = (ROOT / ".ci" / "oldest.txt").read_text().splitlines()
pins = {line for line in lines if line and not line.startswith("#")}

if bounds != pins:
    raise SystemExit(f"pyproject.toml and oldest.txt differ: {sorted(bounds ^ pins)}")
