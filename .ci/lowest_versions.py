"""Prints pip constraints that pin each requirement in pyproject.toml to its lower bound."""

import pathlib
import re
import tomllib

project = tomllib.loads(pathlib.Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
needed = [*project["dependencies"], *extras["plot"], *extras["sklearn"]]
for requirement in (*needed, *extras["dev"]):
    if bound := re.match(r"([\w-]+)>=([\d.]+)", requirement):
        print(f"{bound[1]}=={bound[2]}")
    elif requirement in needed:
        raise SystemExit(f"{requirement} has no lower bound.")
