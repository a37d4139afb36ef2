"""The methods that a profile adds: find their classes, and hold them to the contract before any long work."""

import inspect
import json
import pkgutil
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.foreign import SHARED, Foreign
from asae.dictionaries.loading import ESTIMATORS
from asae.errors import InputError
from asae.runtime.files import digest, file_sha256
from asae.study.results import Study

_TRIAL_WIDTH = 64


def find_own_modules(study: Study) -> None:
    """A method's module may lie in the study's folder. It comes last, so that it hides no library."""
    if study.params.methods and str(study.root) not in sys.path:
        sys.path.append(str(study.root))


def own_estimator(study: Study, name: str, settings: dict[str, Any]) -> DictionaryEstimator:
    """The method with those of `settings` that it has, and that its own `parameters` leave open."""
    find_own_modules(study)
    method = study.params.methods[name]
    kind = pkgutil.resolve_name(method.estimator)
    accepted = inspect.signature(kind).parameters
    chosen = {key: value for key, value in settings.items() if key in accepted}
    if kind in ESTIMATORS.values():
        return kind(**chosen | method.parameters)
    shared: dict[str, Any] = {key: value for key, value in (chosen | method.parameters).items() if key in SHARED}
    rest = {key: value for key, value in method.parameters.items() if key not in SHARED}
    return Foreign(method.estimator, json.dumps(rest, sort_keys=True), _source_digest(kind, study.root), **shared)


def _source_digest(kind: type, root: Path) -> str:
    """The class's own file, and the modules in the study's folder that it may import."""
    files = {Path(inspect.getfile(kind)), *root.glob("*.py"), *(root / kind.__module__.partition(".")[0]).rglob("*.py")}
    return digest(sorted(map(file_sha256, files)))


def check_own_methods(study: Study) -> dict[str, Any]:
    """Fit each briefly on random tokens. Returns what decides its results."""
    find_own_modules(study)
    identities = {}
    for name, method in study.params.methods.items():
        try:
            with warnings.catch_warnings(action="ignore"):
                identities[name] = _tried(study, name)
        except Exception as error:
            cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            raise InputError(
                f"methods.{name} ({method.estimator}) failed a short trial on random tokens. {cause.rstrip('.')}. "
                "docs/your-own-method.md has the contract."
            ) from error
    return identities


def _tried(study: Study, name: str) -> dict[str, Any]:
    own = study.params.methods[name].parameters
    if own.get("random_state") is not None:
        raise InputError("Its parameters fix random_state, so all its runs would be one run")
    named = inspect.signature(pkgutil.resolve_name(study.params.methods[name].estimator)).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in named.values())
    needed = [key for key in SHARED if key not in (*own, "rate_factor")] if takes_any else ["random_state"]
    if lacking := [key for key in needed if key not in named]:
        raise InputError(f"Its constructor must name {', '.join(lacking)}, or the study cannot set them for each run")
    identity = own_estimator(study, name, {}).settings()
    model = own_estimator(study, name, {"n_components": 8, "top_k": 2, "max_steps": 2, "batch_size": 32})
    if model.n_components is not None and (model.top_k or 0) > model.n_components and "n_components" not in own:
        model.set_params(n_components=model.top_k)
    if model.max_steps is not None:
        model.set_params(max_steps=2)
    X = np.random.default_rng(0).standard_normal((max(256, 8 * (model.n_components or 0)), _TRIAL_WIDTH), np.float32)
    model.fit(X).summarise(X[:9])
    return identity
