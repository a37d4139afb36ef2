"""The openly licensed photographs that ship inside scikit-image and scikit-learn."""

import skimage.data
from PIL import Image
from sklearn.datasets import load_sample_image

CREDITS = {
    "chelsea": "Stefan van der Walt, CC0",
    "astronaut": "NASA, public domain",
    "coffee": "Rachel Michetti, CC0",
    "rocket": "SpaceX, public domain",
    "flower": "vultilion on Flickr, CC BY 2.0",
    "china": "danielbuechele on Flickr, CC BY 2.0",
}


def photograph(name: str) -> Image.Image:
    pixels = load_sample_image(f"{name}.jpg") if name in ("china", "flower") else getattr(skimage.data, name)()
    return Image.fromarray(pixels).convert("RGB")
