"""Tables as a paper takes them: with deviations, and compiled by LaTeX."""

import csv
import shutil
import subprocess

import pytest

from uniopsd.cli import main

FINALS = {"uniopsd": (0.6, 0.7, 0.95), "grpo": (0.5, 0.6, 0.7)}


@pytest.fixture
def report(make_run, tmp_path):
    def write(*flags):
        for method, finals in FINALS.items():
            for seed, final in enumerate(finals):
                make_run(method, seed, (0.5, final), model__name="Qwen_é 中 & 100%")
        assert main(["report", str(tmp_path / "runs"), "--baseline=grpo", *flags]) == 0
        return tmp_path / "runs" / "report"

    return write


def test_means_can_show_their_deviation_and_a_difference_keeps_its_interval(report):
    folder = report("--deviation")
    # sqrt((15² + 5² + 20²) / 2) = 18.03, though that interval is cut off at 100. The differences
    # 10, 10 and 25 have a standard error of 5, and Student's t is 4.303.
    assert r"75.0 $\pm$ 18.0 & +15.0 [-6.5, +36.5]" in (folder / "results.tex").read_text()
    assert "60.0 ± 10.0" in (folder / "report.md").read_text()
    rows = csv.DictReader((folder / "results.csv").read_text().splitlines())
    assert [row["Final success deviation"] for row in rows] == ["", "10", "18.0278"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex, from TeX Live")
def test_every_table_compiles_with_a_short_caption_and_can_be_referred_to(report):
    folder = report("--all", "--deviation")
    names = sorted(path.stem for path in folder.glob("*.tex"))
    body = "".join(rf"\input{{{name}}} \ref{{tab:{name}}}" for name in names)
    packages = r"\usepackage{booktabs,graphicx}"
    paper = rf"\documentclass{{article}}{packages}\begin{{document}}{body}\end{{document}}"
    (folder / "paper.tex").write_text(paper)
    command = ["pdflatex", "-draftmode", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    for _ in range(2):  # The second pass reads the labels.
        latex = subprocess.run(command, cwd=folder, capture_output=True, errors="replace")
        assert latex.returncode == 0, latex.stdout
    assert names == ["ablations", "results", "runs", "runtime"] and "undefined" not in latex.stdout
    caption = r"\caption{Results: ALFWorld-v0, Qwen\_é U+4E2D \& 100\%}"
    assert caption in (folder / "results.tex").read_text()
