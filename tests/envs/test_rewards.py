"""The shipped rewards, against values worked out by hand and against Math-Verify."""

import concurrent.futures
import time
from fractions import Fraction

import math_verify
import pytest
from hypothesis import given
from hypothesis import strategies as st

from uniopsd_envs.rewards import exact_match, math, numeric, verifier
from uniopsd_envs.rewards.answers import final_answer


@pytest.mark.parametrize(
    ("response", "answer", "expected"),
    [
        ("<think>Rome?</think> paris.", "Paris", 1),
        ("So <answer>b</answer>", ["a", "b"], 1),
        ("5", 5.0, 1),
        ("Not Paris", "Paris", 0),
        ("#### Plan\nLook it up.\n#### Result\nIt is \\boxed{Oslo}\n#### Notes", "Oslo", 1),
        ("#### Oslo\nis not it", "Oslo", 0),
        ("So it is\n#### Oslo", "Oslo", 1),
        (r"<answer> $\boxed{\text{Oslo}}$ </answer>", "Oslo", 1),
        (r"\boxed{\left\{ \dfrac{\sqrt{x^{2}}}{2} \right.}", r"\{\frac{\sqrt{x^{2}}}{2}", 1),
        (r"\boxed{Oslo}, in \boxed{} as asked", "Oslo", 1),
        (r"<think>\boxed{Oslo} or", "Oslo", 0),
        (r"\boxed{Oslo}. No: \boxed{Ber", "Oslo", 0),
        ("<answer>18</answer>", "9 * 2 = 18\n#### 18", 1),
        ("**Oslo**", "Oslo", 1),
        ("Not \\boxed{Bergen}.\nAnswer: Oslo", "Oslo", 1),
        ("So:\n**Final answer: Oslo**\n", "Oslo", 1),
        ("**Answer:**\n**Oslo**", "Oslo", 1),
        ("Answer: Bergen, I thought.\nBut it is \\boxed{Oslo}", "Oslo", 1),
        ("Answer: \\boxed{Oslo}, of course", "Oslo", 1),
    ],
)
def test_exact_match(response, answer, expected):
    assert exact_match(response, answer=answer, response="another column") == expected


SPELLINGS = {
    "1234": ["3 + 1,231 = 1,234.", r"\boxed{1{,}234}", r"\boxed{1,\!234}", r"\boxed{1\,234}"],
    "0,5": [r"\boxed{\frac{1}{2}} in 3 steps", r"\boxed{\tfrac12}", "It is .5", "1 / 2"],
    "-0.5": [r"\boxed{-\dfrac{1}{2}}", r"\boxed{\frac{1}{-2}}", "So x = −0.50", r"\boxed{- 0.5}"],
    "0.5": [r"\boxed{-\frac{-1}{2}}", r"So $x = -\frac{-1}{2}$.", "5e-1", "1⁄2"],
    "-4": ["It is negative 4.", "Minus 4 degrees"],
    "300000": ["3 hundred thousand", "About 0.3 Million people"],
    "2.5": [r"\boxed{2\frac{1}{2}}", "She needs 2 1/2 cups."],
    "So 1 + 2\n#### -7.5": ["It is -$7.50", r"\boxed{-\$7.50}"],
    "1500": [r"\boxed{1.5 \times 10^{3}}", "About 1.5 thousand people", "1.5e3"],
    "1/3": ["0.3333333", r"\boxed{\frac{2}{6}}"],
    "18": [
        r"\boxed{18 \text{ cm}^2}",
        r"\boxed{18\,\mathrm{m/s^2}}",
        r"\boxed{18^\circ}",
        r"\boxed{18\%}",
        r"\boxed{x = 18}",
        r"\boxed{{18}}",
        r"\boxed 18",
        r"\boxed{\textbf{18}}",
        "The area is 18 m².",
        "It weighs 18kg",
        "The answer is **18**.",
        "**Answer:** 18",
        "The answer is *18*.",
        "She makes $18/day",
        "She needs at least 18 boxes.",
        "He runs 18 times a week.",
        "It is 18 μm, or so",
        "| Total | 18 |",
        "She earns $18 a day!",
        "He is an 18-year-old",
        r"Thus \(18\).",
        "In all:\n- 18 eggs",
        "Twice 9 (that is, 18).",
        "答案是18。",
        "１８",
        "#### 18\nI used 2 steps.",
        "#### Step 1\nTwice 9 is 18.\n#### Step 2",
        "#### Final answer: 18",
        "Half is \\boxed{9}.\n\nAnswer: $18$",
        "Answer: 18\nThat took 2 steps.",
        "Answer: First take 9.\nTwice that is 18.",
    ],
}


@pytest.mark.parametrize("answer", SPELLINGS)
def test_a_number_in_any_spelling(answer):
    assert [text for text in SPELLINGS[answer] if not numeric(text, answer=answer)] == []
    assert [text for text in SPELLINGS[answer] if numeric(text, answer=[2, 3, 9, 10])] == []


EXPRESSIONS = r"""
\sqrt{2} ; \sqrt2 ; √2 ; sqrt(2) ; 2\pi ; 2 \pi ; 2π ; 2x ; 2 x^2 ; x^2 ; x^{2} ; 3^2 ; 2^x ; 2²
3**2 ; 10-2 ; 10 - 2 ; x-2 ; x + 2 ; 2 + x ; 3 \times 2 ; 3*2 ; 3 * 2 ; 3(2) ; (2)^x ; -(2) ; \pm 2
\frac{x}{2} ; \frac{2}{x} ; \frac{\sqrt{3}}{2} ; x/2 ; 2/x ; \pi/2 ; \log 2 ; \ln(2) ; (1, 2)
1 or 2 ; x < 2 ; x \le 2 ; 1:2 ; a_2 ; 2i ; 0.\overline{2} ; 2\sqrt{x} ; 2/0 ; \{2\} ; \frac{1}{2}x
[1,2) ; 1 \text{ and } 2 ; |2| ; \left|2\right| ; \|2\| ; ⌊2⌋ ; ⌈2⌉ ; 2θ ; Δ2 ; 2ⁿ ; 2₃ ; ∜2 ; 2⋅x
x∕2 ; 0.5̅ ; 2 squared ; square root of 2 ; half of 2 ; 5 minus 2 ; 6 divided by 2 ; less than 2
2 and a half ; 2 thirds ; 2 \text{ or more}
"""


def test_a_part_of_an_expression_is_not_its_value():
    expressions = [
        text.strip() for line in EXPRESSIONS.split("\n")[1:-1] for text in line.split(";")
    ]
    frames = "{}", r"\boxed{{{}}}", "The answer is ${}$.", "#### {}"
    responses = [frame.format(text) for text in expressions for frame in frames]
    responses += [r"\boxed{2!}", r"\boxed{1, 2}", r"\boxed{x=1, x=2}", "<think>It is 2"]
    assert [text for text in responses if numeric(text, answer=[2, 0.5])] == []
    for text in expressions:
        with pytest.raises(ValueError, match="no plain number"):
            numeric("2", answer=text)


@pytest.mark.parametrize("answer", ["(3)", "3-"])
def test_a_ledgers_negative_is_not_guessed(answer):
    with pytest.raises(ValueError, match="may be negative"):
        numeric("3", answer=answer)


@given(st.integers(1, 10**40), st.sampled_from(["{}", "{:,}", "{}.0", "-{}"]))
def test_whole_numbers_are_compared_exactly(number, spelling):
    answer = -number if spelling.startswith("-") else number
    response = f"After 2 tries: {spelling.format(number)}."
    assert [numeric(response, answer=answer + error) for error in (-1, 0, 1)] == [0, 1, 0]


@given(st.integers(-30, 30), st.integers(1, 12), st.fractions(-3, 3, max_denominator=4))
def test_fractions_get_the_verdict_of_math_verify(top, bottom, other):
    response = rf"So $\boxed{{\dfrac{{{top}}}{{{bottom}}}}}$ after 3 steps."
    for answer in (other, Fraction(top, bottom), bottom):
        verdict = math_verify.verify(math_verify.parse(f"${answer}$"), math_verify.parse(response))
        assert numeric(response, answer=str(answer)) == verdict


BALANCED = st.recursive(
    st.sampled_from(["a", "1", r"\{", r"\}", r"\frac"]),
    lambda inner: st.lists(inner, min_size=1, max_size=3).map(lambda x: "{" + " ".join(x) + "}"),
    max_leaves=8,
)


@given(BALANCED, st.sampled_from(["", "#### Step 1\n", r"\boxed{0} ", "<think>{</think>"]))
def test_a_box_gives_back_what_was_put_in(content, before):
    for response in (rf"\boxed{{{content}}}}}", rf"<answer>\boxed{{{content}}}</answer>"):
        assert final_answer(before + response) == (content, True)


PIECES = [*"{}\\$-/.,^ \n10e=", r"\boxed", r"\frac", "####", "<answer>", "</answer>", "9" * 5000]


@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_no_response_raises(response):
    assert numeric(response, answer=77) == exact_match(response, answer="x") == 0


def test_math_works_in_threads_and_outlives_a_hopeless_answer(monkeypatch, caplog):
    cases = [
        (r"\boxed{\frac{1}{\sqrt{2}}}", r"We get $\boxed{\frac{\sqrt{2}}{2}}$.", 1),
        (r"<answer>(x+1)^2</answer>", "x^2+2x+1", 1),
        (r"The answer is $[1, 2)$.", "[1,2)", 1),
        (r"\boxed{2}", r"\sqrt{2}", 0),
        (r"<think>\boxed{2}", 2, 0),
        ("So she has 18 eggs.", "9 * 2\n#### 18", 1),
    ]
    with concurrent.futures.ThreadPoolExecutor(3) as threads:
        with monkeypatch.context() as patch:
            patch.setattr(verifier, "CPU_SECONDS", 0.3)
            assert threads.submit(math, r"\boxed{9^{9^{9^{9}}}}", answer=1).result() == 0
        rewards = list(threads.map(lambda case: math(case[0], answer=case[1]), cases))
    assert rewards == [case[2] for case in cases]
    assert "took over" in caplog.text


@pytest.mark.parametrize(
    ("reference", "right", "wrong"),
    [
        ("1.6e-19", r"16 \times 10^{-20}", r"3.2 \times 10^{-19}"),
        ("0.0000001", r"\frac{1}{10^7}", "0"),
        ("0", "0.0", r"4 \cdot 10^{-9}"),
        (r"(1, 2 \times 10^{-30})", r"(1, 0.2 \times 10^{-29})", r"(1, 2.1 \times 10^{-30})"),
        (r"\frac{1}{30}", "0.033333", "0.0333"),
    ],
)
def test_math_tells_tiny_quantities_apart(reference, right, wrong):
    assert [math(rf"\boxed{{{text}}}", answer=reference) for text in (right, wrong)] == [1, 0]


@pytest.mark.parametrize("line", ["18", "$18$", "18 eggs", "She has 18 eggs.", r"\frac{36}{2}"])
def test_math_reads_an_answer_line(line):
    assert [math(f"Take 9.\nAnswer: {line}", answer=x) for x in (18, 9)] == [1, 0]


@pytest.mark.parametrize(
    "solution",
    ["Add 2 and 3, which is below 7.", "Two will do, since a single one leaves 380 cases open."],
)
def test_a_solution_that_marks_no_result_is_no_reference(solution):
    for reward in (numeric, math):
        with pytest.raises(ValueError, match="marks no result"):
            reward.check_row(solution)
    with pytest.raises(ValueError, match="marks no result"):
        exact_match.check_row(solution, solution=solution)
    exact_match.check_row(solution, solution=None)
    assert numeric("5", answer=solution + "\nAnswer: 5") == 1


@pytest.mark.parametrize("piece", ["7", "1,234,", " ", "# 1\n", "Answer: ", r"\boxed{}", "* 1"])
def test_a_huge_response_takes_little_time(piece):
    start = time.process_time()
    assert numeric("0." + piece * (300_000 // len(piece)), answer=5) == 0
    assert time.process_time() - start < 3
