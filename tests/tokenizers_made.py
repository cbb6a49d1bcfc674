"""Byte-level tokenizers with the chat templates and special tokens that real models have."""

import tokenizers
import transformers

from uniopsd.rollout.chat import Chat, Limits

START, OPEN, END = 256, 257, 258
CHATML = (
    "{% if tools %}<|im_start|>tools\n{{ tools | tojson }}<|im_end|>\n{% endif %}"
    "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)


def byte_tokenizer(template=CHATML, adds_start=False, special=(), plain=(), bos="<s>"):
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
    made = transformers.PreTrainedTokenizerFast(
        tokenizer_object=core, bos_token=bos, eos_token="<|im_end|>"
    )
    made.chat_template = template
    return made


def chat_with(template=CHATML, limit=1000, settings=(), **options):
    return Chat(
        byte_tokenizer(template, **options), (END,), Limits(limit, 50, 200), **dict(settings)
    )
