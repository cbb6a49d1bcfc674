import jax

from tests.runs import small_config
from uniopsd.store.run_folder import RunFolder
from uniopsd.training.start import open_trainer


def test_twenty_updates_compile_nothing_once_their_shapes_are_seen(tmp_path):
    config, events = small_config(log__rows_every=0), []

    def count(event, seconds, **_):
        if event == "/jax/core/compile/backend_compile_duration":  # a cache hit is one too
            events.append(event)

    def update():
        return trainer.update_and_log()["rollout/rows"]

    with open_trainer(config, RunFolder(tmp_path)) as trainer:
        update()
        jax.monitoring.register_event_duration_secs_listener(count)
        try:
            rows = {update() for _ in range(20)}
            assert len(rows) > 1, "the updates must differ in size"
            assert not events
            jax.jit(lambda x: x + 1)(0)
            assert len(events) == 1, "the count must see a compilation"
        finally:
            jax.monitoring.unregister_event_duration_listener(count)
