"""GiGPO: episode credit, plus step credit among the rows that share an anchor.

This is the paper's ablation without a teacher, so it keeps UniOPSD's constants. GiGPO's own
scripts use `credit.gamma=0.95`, and mostly `credit.mode=mean_std_norm`.
"""

from uniopsd.credit import rules
from uniopsd.methods.method import Method

GIGPO = Method(advantage=rules.gigpo)
