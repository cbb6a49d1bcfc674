"""Builds the `uniopsd` distribution: the trainer, its environments and its configs."""

import re
from pathlib import Path

from setuptools import find_packages, setup

ROOT = Path(__file__).parent
VERSION = re.findall(r'__version__ = "(.+)"', (ROOT / "uniopsd/__init__.py").read_text())[0]

setup(
    name="uniopsd",
    version=VERSION,
    description="Train language-model agents with UniOPSD in JAX",
    license="Apache-2.0",
    python_requires=">=3.11",
    packages=[
        *find_packages(include=["uniopsd", "uniopsd.*"]),
        "uniopsd_envs",
        *(f"uniopsd_envs.{name}" for name in find_packages("envs")),
        "uniopsd_configs",
    ],
    package_dir={"uniopsd": "uniopsd", "uniopsd_envs": "envs", "uniopsd_configs": "configs"},
    entry_points={"console_scripts": ["uniopsd = uniopsd.cli:main"]},
)
