"""The rough size of a fit, from its settings alone."""

from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.sizes import trains_all_of_w


def memory_bytes(model: DictionaryEstimator, width: int) -> float:
    """At the peak of fitting or scoring it. The mapped store is shared, and does not count."""
    settings = {key: value or 0 for key, value in model.settings().items()}  # another library's may leave any open
    atoms, centroids = settings["n_components"], settings.get("n_centroids", 0)
    numbers = (20 * atoms + 4 * centroids) * width + 4 * settings["batch_size"] * (atoms + width) + 2**25
    numbers += settings.get("refinements", 0) * (5 * atoms + settings["batch_size"]) * width
    numbers += 5 * atoms * centroids if trains_all_of_w(settings) else 0
    return 4 * (numbers + (2 if "activation" in settings else 5) * atoms**2)
