"""The categories that Horde's programs know."""

from enum import StrEnum, auto


class MODEL_REFERENCE_CATEGORY(StrEnum):
    """Spelt as in Horde's library. Each member is also the category's name as a plain string."""

    blip = auto()
    clip = auto()
    codeformer = auto()
    controlnet = auto()
    controlnet_annotator = auto()
    esrgan = auto()
    gfpgan = auto()
    safety_checker = auto()
    image_generation = auto()
    text_generation = auto()
    video_generation = auto()
    audio_generation = auto()
    miscellaneous = auto()
    lora = auto()
    ti = auto()

    def __repr__(self) -> str:
        """So that a message or a key is the same for a member as for its name."""
        return repr(self.value)


KNOWN = {member.value: member for member in MODEL_REFERENCE_CATEGORY}


def as_member(category: str) -> str:
    """The member of that name, or else the name."""
    return KNOWN.get(category, category) if isinstance(category, str) else category
