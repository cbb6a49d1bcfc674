"""Questions asked of runs: sweeps, audits, and credit for rows that are already there."""
