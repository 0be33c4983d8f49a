"""Print pip requirements for the lowest versions that setup.cfg allows for pymark and its tests."""

import configparser
import re
from pathlib import Path

setup = configparser.ConfigParser()
setup.read(Path(__file__).resolve().parents[1] / "setup.cfg", encoding="utf-8")
requirements = setup["options"]["install_requires"] + setup["options.extras_require"]["test"]

floors = dict(re.findall(r"^([\w\[\]-]+)>=([\w.]+)", requirements, re.MULTILINE))
if unbounded := set(re.findall(r"^[\w\[\]-]+", requirements, re.MULTILINE)) - set(floors):
    raise SystemExit(f"setup.cfg must give a lowest version, as name>=version, for: {', '.join(sorted(unbounded))}")
for name, version in floors.items():
    print(f"{name}=={version}")
