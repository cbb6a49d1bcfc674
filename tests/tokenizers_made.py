"""Byte-level tokenizers with the chat templates and special tokens that real models have."""

import tokenizers
import transformers

from tests.data import shared
from uniopsd.text.chat import Chat, Limits

START, OPEN, END = 256, 257, 258
GEMMA_BOS, GEMMA_EOS, START_OF_TURN, END_OF_TURN, IMAGE = range(259, 264)
CHATML = (
    "{% if tools %}<|im_start|>tools\n{{ tools | tojson }}<|im_end|>\n{% endif %}"
    "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)


def byte_tokenizer(
    template=CHATML, adds_start=False, special=(), plain=(), bos="<s>", eos="<|im_end|>"
):
    alphabet = sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet())
    core = tokenizers.Tokenizer(tokenizers.models.BPE({x: i for i, x in enumerate(alphabet)}, []))
    core.pre_tokenizer = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False)
    core.decoder = tokenizers.decoders.ByteLevel()
    core.add_special_tokens(["<s>", "<|im_start|>", "<|im_end|>", *special])
    core.add_tokens(list(plain))
    if adds_start:
        core.post_processor = tokenizers.processors.TemplateProcessing(
            "<s> $A", None, [("<s>", START)]
        )
    made = transformers.PreTrainedTokenizerFast(tokenizer_object=core, bos_token=bos, eos_token=eos)
    made.chat_template = template
    return made


def gemma_tokenizer():
    """With Gemma 3's template and control tokens, of which the last has no embedding in 1B."""
    template = shared("models/gemma-3-1b-it/chat_template.jinja").read_text()
    special = "<bos>", "<eos>", "<start_of_turn>", "<end_of_turn>", "<image_soft_token>"
    return byte_tokenizer(template, special=special, bos="<bos>", eos="<eos>")


def chat_with(template=CHATML, limit=1000, settings=(), **options):
    return Chat(
        byte_tokenizer(template, **options), (END,), Limits(limit, 50, 200), **dict(settings)
    )
