"""ScienceWorld: CPU time against the package's own calls, and the expert's results."""
