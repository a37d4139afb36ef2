"""`asae name`"""

from pathlib import Path
from tempfile import TemporaryDirectory

from asae.activations.image_text import SIGLIP, Judge
from asae.commands.extracting import store_for
from asae.commands.report import say
from asae.dictionaries import concept_table
from asae.dictionaries.model_files import DESCRIPTION, KIND, write_table
from asae.errors import InputError
from asae.runtime.outputs import sole_writer
from asae.uses.naming import accepted, crop_vectors, proposals, with_names
from asae.uses.pretrained import load_or_pretrained
from asae.uses.vocabulary import BUILT_IN, read_vocabulary


def name(
    model: Path,
    images: Path,
    vocabulary: Path | None = None,
    judge: str = SIGLIP,
    out: Path | None = None,
    device: str = "auto",
) -> None:
    phrases = read_vocabulary(vocabulary) if vocabulary else BUILT_IN
    opened, folder = load_or_pretrained(model), out or model
    in_place = folder.resolve() == model.resolve() and (folder / DESCRIPTION).exists()
    if not (out or in_place):
        raise InputError(f"{model} is not a folder that `save` wrote. Give --out DIR, for a copy with the names.")
    with sole_writer(folder, KIND), TemporaryDirectory() as scratch:
        judging = Judge(judge, device)
        store = store_for(opened.set_params(device=device), images, Path(scratch), device)
        proposed = proposals(crop_vectors(opened, store, judging), judging, phrases)
        if in_place:
            # Read again, for the table may have been edited meanwhile.
            seen = concept_table.Seen()
            write_table(folder, with_names(concept_table.read(folder, len(proposed), seen), proposed), seen)
        else:
            opened.concepts_ = with_names(opened.concepts_, proposed)
            opened.save(folder)
    say(
        f"The crops of {(accepted(proposed) != '').sum():,} of {len(proposed):,} concepts agree on a name. "
        f"The names are model-labelled: check them in {folder / concept_table.FILE}."
    )
