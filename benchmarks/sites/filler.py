"""Seeded words and pictures."""

from io import BytesIO
from random import Random

from django.core.files.images import ImageFile
from PIL import Image

WORDS = (
    "amber barley bright cedar coast copper crisp early field flint garden golden harbour harvest hearth "
    "honey island kettle lantern linen maple market meadow morning north oak orchard pepper quiet river "
    "rustic saffron salt slow stone summer thyme valley walnut winter"
)
EMAIL, PASSWORD = "member@example.com", "only-for-the-benchmark"


class Filler(Random):
    def words(self, count: int) -> str:
        return " ".join(self.choices(WORDS.split(), k=count))

    def title(self) -> str:
        return self.words(3).capitalize()

    def text(self, sentences: int = 3) -> str:
        return " ".join(f"{self.words(self.randint(7, 14)).capitalize()}." for _ in range(sentences))

    def picture(self, name: str) -> ImageFile:
        data = BytesIO()
        Image.new("RGB", (640, 480), tuple(self.randbytes(3))).save(data, "JPEG")
        return ImageFile(data, name=f"{name}.jpg")
