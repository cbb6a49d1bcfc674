"""UniOPSD, and the paper's two other ways of weighing outcome credit against hindsight.

The schema's defaults are its constants. Its equations are in `credit/equations.py`, and
`credit/rules.py` puts them together, so that other trainers can use them too.
"""

from uniopsd.credit import rules
from uniopsd.learn import teachers
from uniopsd.methods.method import Method

UNIOPSD = Method(teacher=teachers.peer, advantage=rules.uniopsd)
INVVAR = Method(teacher=teachers.peer, advantage=rules.invvar)
FROZEN_RHO = Method(teacher=teachers.peer, advantage=rules.frozen_rho)
