"""What the notebooks of studies from earlier releases import and call, served from where it now lives."""

import importlib.abc
import importlib.util
import pkgutil
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.machinery import ModuleSpec
from itertools import groupby
from pathlib import Path
from types import ModuleType
from typing import Any

# For each module of then: a name's home now, where "*" gives the modules that took the rest.
_HERE = __name__
MOVED: dict[str, dict[str, Any]] = {
    "audit": {"audit": f"{_HERE}:_audit"},
    "costs": {"*": ["asae.dictionaries.costs"]},
    "grid": {"*": ["asae.study.lab", "asae.study.contests"]},
    "layout": {"*": ["asae.study.paths"]},
    "methods": {
        "OURS": "asae.study.methods:ANCHORED",
        "OUR_TWIN": "asae.study.methods:ANCHORED_TWIN",
        "COMPARED": f"{_HERE}:_COMPARED",
        "methods_on": f"{_HERE}:_methods_on",
        "uses_centroids": f"{_HERE}:_uses_centroids",
    },
    "rates": {"*": ["asae.scores.rates"]},
    "reproduction": {"*": ["asae.report.reproduction"]},
    "runner": {"*": ["asae.study.running"]},
    "selection": {"*": ["asae.study.paths", "asae.study.scaffold"]},
    "stores": {"Stores": "asae.study.data:Data"},
    "trade_offs": {"trade_offs": f"{_HERE}:_trade_offs"},
}
# The notebooks' parameters. In a stage, None gives each the profile's value.
PARAMETERS = [
    "backbone",
    "backbones",
    "centroids",
    "class_name",
    "collages",
    "count",
    "delta",
    "deltas",
    "exotic",
    "factors",
    "held_out",
    "image_size",
    "learning_rate",
    "learning_rates",
    "lengths",
    "max_steps",
    "method",
    "more_images",
    "n_centroids",
    "n_components",
    "n_runs",
    "objects",
    "other_deltas",
    "pool",
    "precision",
    "pulls",
    "resample",
    "results",
    "seed",
    "scored_images",
    "shares",
    "sizes",
    "sparsities",
    "sweep_steps",
    "table1_components",
    "table1_steps",
    "table1_top_k",
    "tokens",
    "top_k",
    "widenings",
]
_COMPARED = ("Vanilla", "TopK", "JumpReLU", "Semi-NMF", "Convex-NMF", "A-SAE", "RA-SAE", "Primed RA-SAE (ours)")


def names_once_in(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of that module."""
    homes = MOVED[module.rpartition(".")[2]]

    def find(name: str) -> Any:
        if name in homes:
            return pkgutil.resolve_name(homes[name])
        for home in map(importlib.import_module, () if name.startswith("__") else homes.get("*", ())):
            if hasattr(home, name):
                return getattr(home, name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _OldModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        package, _dot, stem = name.rpartition(".")
        return importlib.util.spec_from_loader(name, self) if package == __package__ and stem in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = names_once_in(module.__name__)


sys.meta_path.append(_OldModules())  # last, so that a module that still exists is found first


def _methods_on(is_lead: bool) -> tuple[str, ...]:
    return (*_COMPARED, "TopK from centroids", *(("TopK with ridge", "Primed TopK (ours)") if is_lead else ()))


def _uses_centroids(method: str) -> bool:
    record = pkgutil.resolve_name("asae.study.methods:METHODS")[method]
    return pkgutil.resolve_name(record.estimator)(**record.parameters)._uses_centroids()


def _audit(lab: Any, grid: Sequence[Any]) -> Any:
    return lab.measure(grid, each="audit", pairs="audit")


def _trade_offs(lab: Any, grid: Sequence[Any]) -> Any:
    import pandas as pd

    lab.fit_all(grid)
    tables = []
    for _, group in groupby(grid, lambda series: (series.backbone, series.sizes["top_k"])):
        part = list(group)
        shared = [series for series in part if series.labels["protocol"] == "shared"]
        tables += [lab.measure(shared, each=lab.held_out_fit), lab.measure(part, pairs=lab.agreement)]
    return pd.concat(tables)


class ReleasedLab:
    def fit(
        self: Any,
        backbone: str,
        method: str,
        run: int = 0,
        protocol: str = "independent",
        budget: Any = None,
        centroids: Path | None = None,
        **settings: Any,
    ) -> Any:
        """Load one run of a `series`. If no experiment has fitted it, this process does, with all its threads."""
        files = centroids and [centroids] * (run + 1)
        fit = self.series(backbone, method, protocol, budget, n_runs=run + 1, centroids=files, **settings).fits[run]
        return self._load(fit, self._folders([fit])[fit])

    def runs(self: Any, backbone: str, method: str, protocol: str, budget: Any = None, **settings: Any) -> list[Any]:
        return [self.fit(backbone, method, run, protocol, budget, **settings) for run in range(self.n_runs)]

    def remember(self: Any, identity: Any, compute: Callable[..., Any], *arguments: Any) -> Any:
        from asae.study.cache import remembered, rows_file

        return remembered(rows_file(self.cache, identity), lambda: compute(*arguments))

    def published(self: Any, output: Path) -> Path:
        return self.require(self.data / output.relative_to(self.out))

    def tidy(
        self: Any, backbone: str, method: str, model: Any, scores: Iterable[Mapping[str, float]], **labels: Any
    ) -> Any:
        import pandas as pd

        described = {"backbone": backbone, "method": method, **labels, "images": len(self.train(backbone))}
        described |= {key: getattr(model, key) for key in self.sizes(backbone)}
        return pd.DataFrame(
            described | {"metric": metric, "sample": sample, "value": value}
            for sample, measured in enumerate(scores)
            for metric, value in measured.items()
        )


def write_index(study: Any) -> None:
    """In place of the report, for a study from before that stage."""
    from asae.figures.disclaimer import disclaimer
    from asae.runtime.files import write_bytes
    from asae.runtime.repository import published_files

    names = [name for name in published_files(study.root, study.figures) if name != "README.md"]
    lines = [f"# Results of the `{study.name}` profile", disclaimer(study.name).strip()]
    lines += ["Pictures with OpenMoji objects are CC BY-SA 4.0 (objects by [OpenMoji](https://openmoji.org))."]
    lines += ["\n".join(f"- [{name}]({name})" for name in names)]
    lines += [f"![{Path(name).stem}]({name})" for name in names if name.endswith(".png")]
    write_bytes(study.figures / "README.md", ("\n\n".join(filter(None, lines)) + "\n").encode())
