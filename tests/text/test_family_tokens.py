"""The released templates and end tokens of Gemma 3, Qwen3.5 and Phi-4, on small tokenizers."""

import json

import pytest
import transformers

from tests import tokenizers_made as made
from tests.data import shared
from tests.runs import small_config
from uniopsd.errors import UserError
from uniopsd.model.families import read_architecture
from uniopsd.model.hub.description import config_in, load_tokenizer
from uniopsd.model.hub.source import model_folder
from uniopsd.model.sharding import make_mesh
from uniopsd.model.spec import ModelSpec
from uniopsd.sampling.policy_spec import open_policy
from uniopsd.store.export import copy_description
from uniopsd.text.conversation import fitted
from uniopsd.text.messages import assistant_message, user_message


def released(name, file="config.json"):
    return json.loads(shared(f"models/{name}/{file}").read_text())


def policy_of(folder, config, tokenizer, template="", **settings):
    tokenizer.save_pretrained(folder)
    (folder / "config.json").write_text(json.dumps(config))
    architecture = read_architecture(config_in(folder))
    spec = ModelSpec(architecture, make_mesh(1, 1), architecture.vocab)
    return open_policy(small_config(**settings), spec, folder, template)


def gemma(folder, vocab=made.IMAGE, **options):
    ends = [made.GEMMA_EOS, made.END_OF_TURN]
    config = released("gemma-3-1b-it") | {"vocab_size": vocab, "eos_token_id": ends}
    return policy_of(folder, config, made.gemma_tokenizer(), **options)


def test_a_token_beyond_the_embedding_is_spelt_out(tmp_path):
    policy = gemma(tmp_path)
    text = "See <image_soft_token><end_of_turn>."
    ids = policy.chat.prompt_ids(text).tolist()
    assert policy.spec.real_tokens == made.IMAGE > max(ids)
    assert (ids.count(made.GEMMA_BOS), ids.count(made.END_OF_TURN)) == (1, 1)
    assert text in policy.chat.decode(ids)
    assert max(policy.chat.response_ids(text)) < made.IMAGE


@pytest.mark.parametrize("vocab", [made.END_OF_TURN, 200])
def test_a_tokenizer_whose_needed_tokens_have_no_embedding_is_refused(tmp_path, vocab):
    with pytest.raises(UserError, match=f"has 264 tokens and the model only {vocab}"):
        gemma(tmp_path, vocab)


def test_gemma_stops_at_both_end_tokens_and_is_taught_the_templates(tmp_path):
    chat = gemma(tmp_path).chat
    assert chat.end_tokens == (made.END_OF_TURN, made.GEMMA_EOS)
    assert chat.response_ids("go")[-1] == made.END_OF_TURN


def test_gemma_takes_a_system_prompt_and_tools_in_its_user_turns(tmp_path):
    settings = {"rollout__system_prompt": "Be brief.", "rollout__max_prompt_tokens": 1000}
    chat = gemma(tmp_path, template="builtin:tools", **settings).chat
    assert chat.decode(chat.prompt_ids("Hi"), special=True) == (
        "<bos><start_of_turn>user\nBe brief.\n\nHi<end_of_turn>\n<start_of_turn>model\n"
    )
    results = [{"role": "tool", "content": text} for text in "78"]
    messages = [user_message("Add."), assistant_message("Calling."), *results]
    tool = {"type": "function", "function": {"name": "add"}}
    seen = chat.decode(fitted(chat, messages, [tool]).prompt_ids, special=True)
    assert seen.count("<start_of_turn>user") == 2
    assert '{"name": "add"}' in seen and "<tool_response>\n8" in seen


def test_phi_is_taught_the_end_of_a_turn_and_not_that_of_the_text(tmp_path):
    template = released("Phi-4-mini-instruct", "tokenizer_config.json")["chat_template"]
    special = "<|endoftext|>", "<|end|>", "<|user|>", "<|assistant|>"
    tokenizer = made.byte_tokenizer(template, special=special, eos="<|endoftext|>")
    config = released("Phi-4-mini-instruct") | {"eos_token_id": [259, 260]}
    assert policy_of(tmp_path, config, tokenizer).chat.end_tokens == (260, 259)


@pytest.mark.parametrize(
    ("size", "options", "thinks"),
    [
        ("4B", "{}", True),
        ("2B", "{}", False),
        ("4B", '{"enable_thinking": false}', False),
        ("2B", '{"enable_thinking": true}', True),
    ],
)
def test_qwen3_5s_thinking_and_end_tokens(tmp_path, size, options, thinks):
    template = shared(f"models/Qwen3.5-{size}/chat_template.jinja").read_text()
    tokenizer = made.byte_tokenizer(
        template, special=["<|endoftext|>"], plain=["<think>", "</think>"]
    )
    config = released(f"Qwen3.5-{size}")
    config["text_config"]["eos_token_id"] = 259
    chat = policy_of(tmp_path, config, tokenizer, model__template_options=options).chat
    assert chat.end_tokens == (made.END, 259)
    ending = "<think>\n" if thinks else "<think>\n\n</think>\n\n"
    assert chat.decode(chat.prompt_ids("Hi")).endswith(ending)
    assert chat.response(chat.encode("So.")) == ("<think>\nSo." if thinks else "So.")


def test_qwen3_5s_export_splits_words_as_its_multimodal_folder_does(tmp_path):
    """The folder names Qwen2's tokenizer class, which parts a letter from its combining marks."""
    for folder in (source := tmp_path / "source", out := tmp_path / "out"):
        folder.mkdir()
    load_tokenizer(model_folder("builtin:household", False)).save_pretrained(source)
    (source / "config.json").write_text(json.dumps(released("Qwen3.5-2B")))
    copy_description(source, out, "float32")
    for folder in (source, out):
        backend = transformers.AutoTokenizer.from_pretrained(folder).backend_tokenizer
        assert len(backend.pre_tokenizer.pre_tokenize_str("हिन्दी")) == 1
