import psutil
import pytest

from tests import lottery
from uniopsd.env.pool import Pool
from uniopsd.env.steps import Step
from uniopsd.errors import UserError
from uniopsd.settings import freeze

TASKS = ["0", "1", "2", "3"]
SCRIPT = ["go bed", "go sink", "go desk", "go box"]


def config(workers, **overrides):
    return freeze({"env.id": lottery.ID, "env.max_turns": 4, "rollout.workers": workers}, overrides)


def play(pool):
    """(prompt, reward, done) of each step of each task."""
    seen = {episode: [] for episode in range(len(TASKS))}
    for episode, task in enumerate(TASKS):
        pool.start(episode, task, group=episode)
    while pool.busy:
        pool.send()
        for episode, step in pool.receive():
            seen[episode].append((step.prompt, step.reward, step.done))
            if not step.done:
                pool.respond(episode, SCRIPT[len(seen[episode]) - 1])
    return list(seen.values())


@pytest.fixture(scope="module")
def played_directly():
    episodes = []
    for task in TASKS:
        env = lottery.Lottery(max_turns=4)
        episodes.append(steps := [(env.reset(options={"task": task})[0], 0.0, False)])
        while not steps[-1][2]:
            prompt, reward, terminated, truncated, _ = env.step(SCRIPT[len(steps) - 1])
            steps.append((prompt, reward, terminated or truncated))
    return episodes


def workers_here():
    return [x for x in psutil.Process().children() if "uniopsd.env.worker" in x.cmdline()]


@pytest.mark.parametrize("workers", [0, 2])
def test_the_pool_gives_what_the_environment_gives(workers, played_directly):
    with Pool(config(workers)) as pool:
        assert play(pool) == played_directly
        assert len(workers_here()) == workers
    assert not workers_here()


@pytest.mark.parametrize("workers, kind", [(0, "raise"), (1, "raise"), (2, "crash"), (1, "hang")])
def test_a_fault_changes_nothing(workers, kind, played_directly, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("LOTTERY_FAULT", f"{kind},2,{tmp_path / 'failed'}")
    with Pool(config(workers, **{"rollout.timeout": 1.5 if kind == "hang" else 60.0})) as pool:
        assert play(pool) == played_directly
    assert (tmp_path / "failed").exists() and "Replaying" in caplog.text
    assert not workers_here()


@pytest.mark.parametrize(
    "workers, kind, cause", [(0, "raise", "it broke.*lottery.py"), (1, "crash", "process died")]
)
def test_a_lasting_fault_names_its_task(workers, kind, cause, monkeypatch):
    monkeypatch.setenv("LOTTERY_FAULT", f"{kind},2,")
    with pytest.raises(UserError, match=f"task '2'.*{cause}"), Pool(config(workers)) as pool:
        play(pool)
    assert not workers_here()


def test_a_refusal_is_passed_on_and_not_retried(monkeypatch, caplog):
    monkeypatch.setenv("LOTTERY_FAULT", "refuse,2,")
    with pytest.raises(UserError, match=r"^The house is locked\.$"), Pool(config(1)) as pool:
        play(pool)
    assert not caplog.text


def test_a_worker_that_died_at_rest_is_caught_up_and_has_no_jax():
    with Pool(config(1)) as pool:
        pool.start(0, "5", group=0, opening=["go bed"])
        pool.send()
        assert isinstance(pool.receive()[0][1], Step)
        workers_here()[0].kill()
        assert pool.shorter_prompts(0) == ["5 go bed", "jax=False"]


def test_a_stop_does_not_wait_for_a_hung_worker(tmp_path, monkeypatch):
    def check_stop():
        if (tmp_path / "hung").exists():
            raise UserError("stop")

    monkeypatch.setenv("LOTTERY_FAULT", f"hang,2,{tmp_path / 'hung'}")
    with pytest.raises(UserError, match="stop"), Pool(config(1), check_stop) as pool:
        play(pool)
    assert not workers_here()
