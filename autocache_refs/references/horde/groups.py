"""`text_model_group`: a text model's name without its size, version, quantisation, variant and date."""

import re

ENGINE_PREFIXES = ("aphrodite/", "koboldcpp/")


def _between(edge: str, *alternatives: str) -> list[re.Pattern[str]]:
    """Patterns that match only with no `edge` character on either side."""
    return [re.compile(f"(?<!{edge})(?:{each})(?!{edge})", re.IGNORECASE) for each in alternatives]


_LETTER, _LETTER_OR_DIGIT, _WORD = "[a-z]", "[a-z0-9]", r"\w"

# Each pass deletes one piece, found by the first of its patterns that matches.
_PASSES = [
    _between(_LETTER, r"\d+(?:\.\d+)?[BMK]\d*", r"\d+x\d+[BMK]"),
    _between(_LETTER_OR_DIGIT, r"v\d+(?:\.\d+)+", r"v\d+(?!\.)"),
    _between(
        _WORD,
        "Q[2-8]_K(?:_[SMLH])?",
        "Q[2-8]_[01]",
        "Q[2-8]",
        "GGUF|GGML|GPTQ|AWQ|EXL2",
        "fp16|fp32|int8|int4",
    ),
    _between(
        _WORD, "Instruct|Chat|Code|Base|Uncensored|Finetune|FT", "Thinking|Reasoning", "turbo|preview|latest"
    ),
    _between(_LETTER_OR_DIGIT, r"\d\d-\d{4}", r"\d{4}-\d\d", r"\d{4}"),
]


def text_model_group(name: str) -> str:
    if name.startswith(ENGINE_PREFIXES):
        name = name.partition("/")[2]
    short = name.split("/", 1)[-1]
    group = re.sub(r"^\d+(?:\.\d+){1,2}[-_]", "", short)
    for patterns in _PASSES:
        if found := next(filter(None, (pattern.search(group) for pattern in patterns)), None):
            group = group[: found.start()] + group[found.end() :]
    return re.sub(r"([-_ .])\1+", r"\1", group).strip("-_ .") or short
