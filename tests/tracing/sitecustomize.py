"""Logs what each stage's processes really import, open and read from the profile. `smoke_pipeline.py` loads this."""

import json
import os
import sys


def trace(log):
    seen, quiet = set(), []

    def note(kind, name):
        if not quiet and (kind, name) not in seen:
            seen.add((kind, name))
            os.write(log, (json.dumps([kind, name]) + "\n").encode())

    def audit(event, arguments):
        if event == "exec" and getattr(arguments[0], "co_name", "") == "<module>":
            note("import", arguments[0].co_filename)
        elif event == "open" and not isinstance(arguments[0], int) and not arguments[2] & (os.O_WRONLY | os.O_RDWR):
            # rmtree opens folders by their bare names, within a folder that the event does not give.
            kind = "remove" if "rmtree" in sys._getframe(1).f_code.co_name else "open"
            note(kind, os.path.abspath(os.fsdecode(arguments[0])))  # noqa: PTH100

    def unlogged(function):
        """For checks that read every key, and decide no result."""

        def call(*arguments, **options):
            quiet.append(True)
            try:
                return function(*arguments, **options)
            finally:
                quiet.pop()

        return call

    sys.addaudithook(audit)
    from asae.study import profile

    sections = {
        field.annotation: name
        for name, field in profile.Profile.model_fields.items()
        if name not in ("seed", "ours", "methods")
    }

    def read(section, name):
        if name == "seed" or (type(section) in sections and name in type(section).model_fields):
            note("key", ".".join(filter(None, [sections.get(type(section)), name])))
        return object.__getattribute__(section, name)

    def dump(section, include=None, **options):
        for name in set(include or type(section).model_fields) - set(options.get("exclude") or ()):
            getattr(section, name)
        return plain_dump(section, include=include, **options)

    plain_dump = profile.Section.model_dump
    profile.Section.__getattribute__, profile.Section.model_dump = read, dump
    profile.load_profile = unlogged(profile.load_profile)


if sys.orig_argv[-3:-1] == ["asae.study", "run"]:  # the runner, which only starts the kernel
    os.environ["TRACED_NOTEBOOK"] = sys.orig_argv[-1]
elif notebook := os.environ.get("TRACED_NOTEBOOK"):
    trace(os.open(f"{os.environ['TRACES']}/{notebook}", os.O_WRONLY | os.O_APPEND | os.O_CREAT))
