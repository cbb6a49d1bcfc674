"""Models into a run and out of it: revisions, runs as models, branches, exports and the tracker."""

import json
import shutil

import numpy as np
import pytest
import torch
import transformers

from tests import models
from tests.faults import outcome, stored, tiny_config, tiny_flags, untimed_metrics
from tests.runs import printed, small_flags
from tests.tokenizers_made import CHATML, byte_tokenizer
from uniopsd import load_policy, train
from uniopsd.cli import main
from uniopsd.errors import UserError
from uniopsd.model.families import exported_config
from uniopsd.model.hub.description import config_in
from uniopsd.model.hub.source import model_folder
from uniopsd.store.export import export
from uniopsd.store.run_folder import RunFolder

KEPT = {"num_updates": 4, "checkpoint__keep": 9, "eval__every": 2, "method": "stepopsd"}


@pytest.fixture(scope="module")
def parent(tmp_path_factory):
    train(tiny_config(**KEPT), folder := tmp_path_factory.mktemp("runs") / "parent")
    return folder


@pytest.mark.parametrize(("inside", "step"), [("", 4), ("checkpoints", 4), ("checkpoints/2", 2)])
def test_a_run_as_the_model_is_its_checkpoint(parent, tmp_path, inside, step):
    train(tiny_config(model__name=str(parent / inside), num_updates=0, eval__every=0), tmp_path)
    np.testing.assert_equal(stored(tmp_path, 0), stored(parent, step))
    assert RunFolder(tmp_path).provenance()["model"] == {"step": step}


def test_prepare_fetches_the_pinned_model_and_the_run_records_its_commit(
    tmp_path, monkeypatch, capsys
):
    snapshot, asked = tmp_path / "snapshots" / ("c0ffee" * 6), []
    shutil.copytree(model_folder("builtin:household", True), snapshot)

    def download(name, revision, allow_patterns, **_):
        asked.append((name, revision, "model*.safetensors" in allow_patterns))
        return snapshot

    monkeypatch.setattr("huggingface_hub.snapshot_download", download)
    flags = small_flags(model__name="some/model", model__revision="v2", num_updates=0)
    assert "model" not in printed(capsys, "prepare", "--data-only", *flags)[0] and not asked
    assert printed(capsys, "prepare", *flags)[0]["model"]["revision"] == snapshot.name
    assert asked == [("some/model", "v2", True)]
    for _ in range(2):  # A resumed run keeps the record.
        printed(capsys, "train", *flags, f"--workdir={tmp_path}/run")
        assert RunFolder(tmp_path / "run").provenance()["model"] == {"revision": snapshot.name}


def test_a_branch_without_changes_goes_on_as_its_parent_did(parent, tmp_path, capsys):
    shutil.copytree(parent, copy := tmp_path / "copy")
    (summary,) = printed(capsys, "train", f"--from={copy}:2", "--config.num_updates=3")
    branch = RunFolder.find(summary["workdir"])
    shutil.rmtree(copy)
    printed(capsys, "train", f"--workdir={branch.path}", "--config.num_updates=4")
    ours, theirs = outcome(branch.path), outcome(parent)
    assert branch.parent() == {"workdir": str(copy), "step": 2}
    assert [x["update"] for x in ours["metrics"]] == [2, 3, 4]
    assert (ours["arrays"], ours["metrics"][-1]) == (theirs["arrays"], theirs["metrics"][-1])
    np.testing.assert_equal(stored(branch.path, 0), stored(parent, 0))


def test_a_branch_takes_another_method_and_begins_again_if_it_was_cut_off(parent, tmp_path, capsys):
    flags = "train", f"--from={parent}", *tiny_flags(tmp_path, num_updates=5, eval__every=0)
    printed(capsys, *flags)
    whole = outcome(tmp_path)
    assert not (tmp_path / "checkpoints/5/stale_teacher").exists()
    assert "credit/rho_used" in untimed_metrics(tmp_path)[-1]
    for name in ("checkpoints/0", "checkpoints/5", "rows"):
        shutil.rmtree(tmp_path / name)
    (tmp_path / "metrics.jsonl").unlink()
    printed(capsys, *flags)
    assert outcome(tmp_path) == whole
    assert main(["train", f"--from={parent}:2", *flags[2:]]) == 1
    assert "did not branch from" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"model__lora_rank": 2}, "model.lora_rank=0"), ({"num_updates": 4}, "nothing to do")],
)
def test_a_branch_that_cannot_be_is_refused(parent, tmp_path, changes, words):
    with pytest.raises(UserError, match=words):
        train(tiny_config(**changes), tmp_path / "new", str(parent))
    assert not (tmp_path / "new").exists()


def test_an_export_chats_and_samples_in_transformers_as_in_its_run(tmp_path, capsys):
    model = models.random_model(
        vocab_size=264, rope_parameters={"rope_type": "default", "rope_theta": 5e5}
    )
    model.generation_config.update(do_sample=True, top_k=20, top_p=0.8, repetition_penalty=9.0)
    model.save_pretrained(tmp_path / "model")
    byte_tokenizer("{{ raise_exception('unused') }}").save_pretrained(tmp_path / "model")
    (template := tmp_path / "own.jinja").write_text("{{ mood.a[0] }}" + CHATML)
    settings = {
        "model__name": tmp_path / "model",
        "model__chat_template": template,
        "num_updates": 0,
    }
    settings |= {
        "model__template_options": '{"mood": {"a": ["it\'s \\"é\\"\\n"]}}',
        "rollout__system_prompt": "Hm.",
    }
    flags = small_flags(
        **settings, eval__temperature=0, eval__every=1, env__max_turns=1, eval__episodes=2
    )
    printed(capsys, "train", *flags, run := f"--workdir={tmp_path}/run")
    template.unlink()
    printed(capsys, "export", run, f"--out={tmp_path}/out")

    tokenizer = transformers.AutoTokenizer.from_pretrained(out := tmp_path / "out")
    inputs = tokenizer.apply_chat_template(
        [{"role": "user", "content": "Hi"}], add_generation_prompt=True, return_tensors="pt"
    )
    agent, start = load_policy(tmp_path / "run"), inputs.input_ids.shape[1]
    assert inputs.input_ids[0].tolist() == agent.policy.chat.prompt_ids("Hi").tolist()
    with torch.no_grad():
        exported = transformers.AutoModelForCausalLM.from_pretrained(out)
        limit = agent.policy.chat.limits.response
        written = exported.generate(**inputs, max_new_tokens=limit)[0, start:]
    assert agent.respond(["Hi"]) == [tokenizer.decode(written, skip_special_tokens=True)]
    config, sampling = (
        json.loads((out / f"{x}config.json").read_text()) for x in ("", "generation_")
    )
    settings = json.loads((out / "tokenizer_config.json").read_text())
    assert settings["chat_template"] == (out / "chat_template.jinja").read_text()
    assert "give each request its own" in (out / "README.md").read_text()
    assert config["rope_theta"] == config["rope_parameters"]["rope_theta"] == 5e5
    assert (sampling["repetition_penalty"], sampling["suppress_tokens"]) == (
        1,
        [*range(len(tokenizer), 264)],
    )
    assert {x.stat().st_mode for x in out.iterdir()} == {
        (tmp_path / "run/config.json").stat().st_mode
    }
    for words in ("uniopsd", "Household-v0", "Step:** 0", "0.0% success in 2 episodes", "/model"):
        assert words in (out / "README.md").read_text()


def test_the_sampling_of_an_export_is_the_evaluations(parent, tmp_path):
    assert export(parent, tmp_path / "out", step=0) == {"out": f"{tmp_path}/out", "step": 0}
    found = transformers.GenerationConfig.from_pretrained(tmp_path / "out")
    vocab = transformers.AutoConfig.from_pretrained(tmp_path / "out").vocab_size
    assert (found.do_sample, found.temperature, found.top_k, found.top_p) == (True, 0.4, vocab, 1)


def test_llama_3s_rope_is_written_in_both_spellings(tmp_path):
    rope = {"rope_type": "llama3", "factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}
    rope |= {"original_max_position_embeddings": 16, "rope_theta": 5e5}
    models.random_model("llama", rope_parameters=dict(rope)).config.save_pretrained(tmp_path)
    written = exported_config(config_in(tmp_path), "float32")
    assert written["rope_scaling"] == rope and written["rope_theta"] == 5e5
    assert transformers.LlamaConfig.from_dict(written).rope_parameters == rope
