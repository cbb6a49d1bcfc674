"""ScienceWorld's experiments: the task lists, the prompt, and the simulator that they run in."""
