"""Print, for each kind of model and each law, whether it holds or how it is refused."""

import csv
import sys

from tests.laws.kinds import KINDS
from tests.laws.test_laws import LAWS

table = csv.writer(sys.stdout)
table.writerow(["model", *LAWS])
for name, kind in KINDS.items():
    refusals = {law: f"refused: {message}" for law, message in kind.refuses.items()}
    table.writerow([name, *(refusals.get(law, "holds") for law in LAWS)])
