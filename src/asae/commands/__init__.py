"""What the `asae` command does. Each subcommand is the function of its name."""

from asae.commands.extracting import extract
from asae.commands.fitting import fit
from asae.commands.naming import name
from asae.commands.surveying import survey
from asae.commands.using import explain, explore, export

__all__ = ["explain", "explore", "export", "extract", "fit", "name", "survey"]
