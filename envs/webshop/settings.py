"""WebShop's keys under `env.`."""

from uniopsd.config import environment_settings, setting


@environment_settings("WebShop-v0")
class WebShopSettings:
    goals: str = setting("synthetic", "Goals", choices=("synthetic", "human"))
    catalogue: str = setting("small", "1,000 products, or 1.18 million", choices=("small", "full"))
    title_nouns: str = setting(
        "spacy",
        "What finds a title's nouns: spaCy as in the paper, or a stand-in that can change scores",
        choices=("spacy", "words"),
    )
    require_think: bool = setting(True, "A response without a `<think>` span is invalid")
