"""The viewer in headless Chromium, opened from a file."""

import shutil

import pytest
from tokenizers import Tokenizer, models

from uniopsd.errors import UserError
from uniopsd.tools.report import viewer
from uniopsd.tools.report.runs import find_runs, studies_of

HOSTILE = "</script><!--<script>document.title='x'</script><img src=x>&amp;$runs\u2028é"
FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]


def row(episode, turn, anchor, outcome=0.0, hindsight=0.0, **fields):
    """Episode 0 wins, and the others are taught."""
    won = episode == 0
    return {
        **{"update": 1, "task": "kitchen", "episode": episode, "turn": turn, "anchor": anchor},
        **{"won": won, "valid": True, "step_return": 10.0 * won, "episode_credit": 1.0},
        **{"outcome_credit": outcome, "hindsight_credit": hindsight, "outcome_weight": 0.75},
        "fused_credit": 0.75 * outcome + 0.25 * hindsight,
        "response_tokens": ["go", f" {episode}{turn}"],
        "gaps": [0.0, 0.0] if won else [0.0, -2.0],
        "advantages": [3.0, 3.0],
        "teacher_prefix": None if won else "1. go 00",
        "prompt_ids": [0, 1],
    } | fields


ROWS = [
    row(0, 0, "door", 6, -1),  # The signs differ, but the row is untaught.
    row(0, 1, "bin"),
    row(1, 0, "door", -3, 2),  # disagrees
    row(1, 1, "sink", 0, 1),  # The signs differ, but the anchor's returns do not vary.
    row(2, 0, "door", -3, -1),
    row(2, 1, "sink", 0, -1),
    row(3, 0, "door", -3, 0),  # disagrees, as 0 is a sign
    row(0, 0, "door", task="hall"),
]


def page_of(folder, warn=print):
    return viewer.viewer_page(studies_of(find_runs([folder], warn), None, warn), warn)


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="needs `pip install playwright`")
    names = "chromium", "chromium-browser", "google-chrome"
    if not (path := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("needs Chromium on PATH")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=FLAGS)


def settle(page):
    page.wait_for_selector("body[aria-busy=false]")


@pytest.fixture
def show(browser, tmp_path):
    """Opens a folder's viewer. It must raise no error and ask for no other file."""
    page, events, path = browser.new_page(), [], tmp_path / "viewer.html"
    page.on("pageerror", events.append)
    page.on("console", events.append)
    page.on("request", lambda request: events.append(request.url))

    def open_page(folder):
        path.write_text(page_of(folder), "utf-8")
        page.goto(path.as_uri())
        settle(page)
        return page

    yield open_page
    page.close()
    assert events == [path.as_uri()]


def texts(page, selector):
    return page.locator(selector).all_text_contents()


def test_episodes_stand_side_by_side_and_a_click_shows_the_anchor(make_run, show):
    folder = make_run("uniopsd", rows=ROWS)
    (folder / "model").mkdir()
    tokenizer = Tokenizer(models.WordLevel({"find": 0, "soap": 1}, "find"))
    tokenizer.save(str(folder / "model" / "tokenizer.json"))
    page = show(folder)

    def card(text):
        return page.locator("main .turn", has_text=text)

    first, below, beside = (card(x).bounding_box() for x in ("go 00", "go 01", "go 10"))
    assert first["x"] == below["x"] < beside["x"] and first["y"] == beside["y"] < below["y"]
    assert card("go 10").locator("dd").all_text_contents() == ["−3.00", "+2.00", "0.75", "−1.75"]

    card("go 21").click()
    assert texts(page, "#rivals .tokens") == ["go 21", "go 11"]
    assert texts(page, "main .rival .tokens") == ["go 11"]
    assert texts(page, "#prompt, #prefix, #anchor") == ["find soap", "1. go 00", "sink"]
    page.locator("#rivals .turn", has_text="go 11").press("Enter")
    assert texts(page, "main .chosen .tokens") == ["go 11"]

    def colours():
        spans = card("go 10").locator(".tokens span")
        return spans.evaluate_all("all => all.map(x => getComputedStyle(x).backgroundColor)")

    assert colours() == ["rgba(0, 0, 0, 0)", "rgba(230, 110, 30, 0.6)"]
    page.select_option("#colour", "advantages")
    assert colours() == ["rgba(40, 120, 220, 0.6)"] * 2


def test_the_filter_and_the_menus(make_run, show):
    make_run("uniopsd", 1, rows=[row(0, 0, "door", update=2, response_tokens=["seed", " one"])])
    page = show(make_run("uniopsd", 0, rows=[*ROWS, row(0, 0, "door", update=2)]).parent)
    assert texts(page, "main .tokens") == ["go 00"]
    page.check("#filter")
    settle(page)
    assert "disagree nowhere" in page.text_content("#message")
    page.select_option("#update", label="1")
    settle(page)
    assert texts(page, "#task option") == ["1/4 won, 2 disagreements: kitchen"]
    assert texts(page, "main .tokens") == ["go 10", "go 30"]
    page.uncheck("#filter")
    settle(page)
    assert len(texts(page, "main .tokens")) == 7
    page.select_option("#task", label="1/1 won, 0 disagreements: hall")
    settle(page)
    assert texts(page, "main .tokens") == ["go 00"]
    page.select_option("#run", label="uniopsd, seed 1")
    settle(page)
    assert texts(page, "main .tokens") == ["seed one"]


def test_long_responses_are_coloured_as_they_come_into_view(make_run, show):
    long = {"response_tokens": [" word"] * 100, "gaps": [1.0] * 100, "advantages": [1.0] * 100}
    page = show(make_run("uniopsd", rows=[row(1, n, f"room {n}", **long) for n in range(50)]))
    last = page.locator("main .turn").last
    assert last.locator(".tokens span").count() == 0
    last.evaluate("card => card.scrollIntoView()")
    last.locator(".tokens span[style]").nth(99).wait_for()
    assert last.locator(".tokens").text_content() == " word" * 100


def test_markup_in_a_run_stays_text(make_run, show):
    fields = {"task": HOSTILE, "teacher_prefix": HOSTILE, "response_tokens": [HOSTILE, "!"]}
    page = show(make_run(HOSTILE, name="odd", rows=[row(1, 0, HOSTILE, **fields)]))
    assert texts(page, "#prefix, #anchor") == [HOSTILE] * 2
    assert texts(page, ".tokens") == [HOSTILE + "!"] * 2
    assert all(HOSTILE in text for text in texts(page, "#run option, #task option"))
    assert (page.locator("img").count(), page.locator("script").count()) == (0, 2)
    assert page.title() == "UniOPSD credit viewer"


def test_a_full_page_keeps_the_newest_update_and_says_so(make_run, monkeypatch):
    monkeypatch.setattr(viewer, "MOST_BYTES", 1)
    rows, warnings = [row(0, 0, "door", update=m, task=f"task-{m}") for m in (1, 2)], []
    page = page_of(make_run("uniopsd", rows=rows), warnings.append)
    assert "task-2" in page and "task-1" not in page
    assert "newest 1 of 2 logged updates" in warnings[0]


def test_a_bad_row_is_named(make_run):
    folder = make_run("uniopsd", rows=[ROWS[0], row(1, 0, "door", gaps=[0.5])])
    with pytest.raises(UserError, match=r"000001\.jsonl, line 2: field 'gaps'"):
        page_of(folder)
