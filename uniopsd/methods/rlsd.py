"""RLSD: GRPO's advantage, modulated token by token by a teacher with skills.

Source: SDAR's reproduction (ZJU-REAL/SDAR at 8b85c23). It shares UniOPSD's modulation and its
keys. The rule is a public name of `credit/rules.py`.
"""

from uniopsd.credit import rules
from uniopsd.learn import teachers
from uniopsd.methods.method import Method

RLSD = Method(teacher=teachers.skills, advantage=rules.rlsd)
