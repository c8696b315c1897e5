"""Keeps the names of earlier releases working after they have been moved or renamed.

`renamed.toml` lists each old name with its new one, and `table` reads it. Importing this package installs the import
hook in `finder`, which serves old module paths and adds old names to a module when that module is imported. `aliases`
holds the stand-ins for old members and arguments. Each use of an old name gives a `RenamedWarning`.
"""

import sys

from aisleway.compatibility.aliases import RenamedWarning
from aisleway.compatibility.finder import OldNameFinder
from aisleway.compatibility.table import read_table

__all__ = ["TABLE", "RenamedWarning"]

TABLE = read_table(f"{__path__[0]}/renamed.toml")

sys.meta_path.insert(0, OldNameFinder(TABLE))
