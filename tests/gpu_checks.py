"""The library on a real GPU, held to the CPU. `make test-gpu` runs this; plain pytest leaves it out."""

import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import timm
import torch
from conftest import save_timm
from scipy.cluster.hierarchy import cut_tree, linkage
from sklearn.metrics import adjusted_rand_score

import asae
from asae import cli
from asae.activations import tokens
from asae.activations.contrasts import Contrasts
from asae.activations.tokens import Standardised
from asae.centroids.ward import ward_labels
from asae.dictionaries.paper_recipe import PaperTrainer
from asae.dictionaries.trainer import Loop, Trainer
from asae.errors import plain_cause
from asae.runtime import devices, tensor_files
from asae.runtime.devices import pick_device
from asae.scores.comparison import ood_score

GPU, CPU = pick_device("cuda"), torch.device("cpu")
SIZES = {"n_components": 32, "top_k": 3, "max_steps": 300, "batch_size": 256, "random_state": 0}
MODELS = {
    "TopK": (asae.SAE, {}),
    "BatchTopK": (asae.SAE, {"activation": "batchtopk"}),
    "ReLU": (asae.SAE, {"activation": "relu"}),
    "JumpReLU": (asae.SAE, {"activation": "jumprelu", "n_snapshots": 3}),
    "primed": (asae.ArchetypalSAE, {"huge_tokens": "shrink"}),
    "refined": (asae.SAE, {"refinements": 2}),
    "anchors": (asae.ArchetypalSAE, {"init": "anchors", "delta": 0}),
    "dense": (asae.ArchetypalSAE, {"init": "centroids", "solver": "dense"}),
    "paper": (asae.ArchetypalSAE, {"recipe": "paper", "encoder_norm": "batch"}),
    "paper's ReLU": (asae.SAE, {"recipe": "paper", "activation": "relu"}),
    "paper's JumpReLU": (asae.ArchetypalSAE, {"recipe": "paper", "activation": "jumprelu"}),
    "Semi-NMF": (asae.SemiNMF, {}),
    "Convex-NMF": (asae.ConvexNMF, {}),
}
every_model = pytest.mark.parametrize("name", MODELS)
both_precisions = pytest.mark.parametrize("precision", ["float32", "bfloat16"])
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def model_of(name, device, **changes):
    kind, settings = MODELS[name]
    return kind(**SIZES | {"precision": "float32", "device": device} | settings | changes)


@pytest.fixture(params=["resident", "streamed"])
def feeding(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr(devices, "free_bytes", lambda _: 0)
    return request.param


@every_model
def test_first_steps_have_the_cpus_losses(name, planted):
    on_gpu, on_cpu = (model_of(name, device, max_steps=12).fit(planted[0]) for device in (GPU, CPU))
    np.testing.assert_allclose(on_gpu.loss_curve_, on_cpu.loss_curve_, rtol=2e-3)


@every_model
def test_a_fit_is_as_good_as_the_cpus_in_either_precision(name, planted, tmp_path):
    roomy = {"n_components": 96}  # with no atoms to spare, it is luck whether a fit finds every planted one
    X, expected = planted[0], model_of(name, CPU, **roomy).fit(planted[0]).summarise(planted[0])
    for precision in ("float32", "bfloat16"):
        model = model_of(name, GPU, precision=precision, **roomy).fit(X)
        summary = model.summarise(X)
        assert summary["r2"] == pytest.approx(expected["r2"], abs=0.02), precision
        assert summary["l0"] == pytest.approx(expected["l0"], rel=0.1), precision
    model.save(tmp_path)
    opened = asae.load(tmp_path).set_params(device="cpu")
    assert np.isclose(model.transform(X).toarray(), opened.transform(X).toarray(), atol=1e-3).mean() > 0.9999
    assert ood_score(model, tokens.ArrayTokens(X)) == pytest.approx(ood_score(opened, tokens.ArrayTokens(X)), abs=1e-5)


@contextmanager
def refusing_to_wait():
    with warnings.catch_warnings(action="ignore"):  # the mode calls itself a prototype
        torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


@every_model
@both_precisions
def test_training_never_waits_for_the_gpu(name, precision, feeding, planted, monkeypatch):
    model = model_of(name, GPU, max_steps=40, precision=precision).fit(planted[0])  # libraries start up
    monkeypatch.setattr(Loop, "run", refusing_to_wait()(Loop.run))
    assert len(model.fit(planted[0]).loss_curve_) == 40
    with refusing_to_wait(), pytest.raises(RuntimeError, match="synchroniz"):
        torch.ones(3, device=GPU).nonzero()


def test_batches_are_the_cpus(feeding, store):
    on_gpu, on_cpu = (Standardised(store.subset(range(1, 24, 2)), device) for device in (GPU, CPU))
    for draw in (lambda data: data, Contrasts):
        found, expected = (torch.cat(list(draw(data).batches(range(3, 60), 16, 0))) for data in (on_gpu, on_cpu))
        torch.testing.assert_close(found.cpu(), expected, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(torch.cat(list(on_gpu.share(7))).cpu(), torch.cat(list(on_cpu.share(7))))
    assert getattr(on_gpu._resident, "dtype", None) == (torch.float16 if feeding == "resident" else None)


@every_model
@pytest.mark.parametrize("then", [GPU, CPU], ids=str)
def test_a_stopped_fit_resumes_on_either_device(name, then, planted, tmp_path, monkeypatch):
    trainer = PaperTrainer if "paper" in name else Trainer
    unbroken, step, taken = model_of(name, GPU, max_steps=16).fit(planted[0]), trainer.step, []

    def stop_once(*arguments):
        taken.append(None)
        if len(taken) == 6:
            raise KeyboardInterrupt
        step(*arguments)

    monkeypatch.setattr(trainer, "step", stop_once)
    monkeypatch.setattr(tensor_files.Checkpoint, "save_if_due", lambda self, state: self.save(state()))
    with pytest.raises(KeyboardInterrupt):
        model_of(name, GPU, max_steps=16).fit(planted[0], checkpoint=tmp_path)
    resumed = model_of(name, then, max_steps=16).fit(planted[0], checkpoint=tmp_path)
    assert len(taken) == 16 + 1
    np.testing.assert_allclose(resumed.loss_curve_, unbroken.loss_curve_, rtol=2e-3)


def test_ward_linkage_is_scipys():
    points = torch.randn(300, 8, generator=torch.Generator().manual_seed(0))
    found = ward_labels(points.to(GPU), torch.ones(300, device=GPU), 20)
    assert adjusted_rand_score(found, cut_tree(linkage(points, "ward"), 20)[:, 0]) == 1


def test_tensors_on_the_gpu_are_accepted(planted):
    X = torch.tensor(planted[0], device=GPU)
    model = model_of("dense", GPU).fit(X, centroids=X[:64])
    assert model.score(X) == pytest.approx(asae.metrics.r2(X, model.to_module().to(GPU)(X)), abs=0.02)
    assert asae.metrics.stability(X[:9], X[:9].flip(0)) == pytest.approx(1)


@pytest.mark.parametrize(("architecture", "size"), [("resnet18", 64), ("vit_tiny_patch16_224", 224)])
def test_extraction_is_the_cpus(architecture, size, pictures, tmp_path):
    save_timm(tmp_path / "network", architecture)

    def extracted(device, precision):
        out = tmp_path / f"{device.type}-{precision}"
        store = asae.extract(
            pictures, tmp_path / "network", out=out, image_size=size, device=device, precision=precision
        )
        return torch.cat(list(store.chunks())), store.origin

    exact, origin = extracted(CPU, "float32")
    # The store's float16 rounds most numbers alike. TF32 would move a third of them or more.
    found, found_origin = extracted(GPU, "float32")
    assert (found != exact).float().mean() < 0.05
    assert found_origin == origin
    assert 0 < (extracted(GPU, "bfloat16")[0] - exact).norm() < 0.04 * exact.norm()
    assert torch.backends.cudnn.allow_tf32


def test_explaining_and_steering_are_the_cpus(store, pictures, tiny_vit):
    model, picture = model_of("TopK", GPU).fit(store), next(pictures.rglob("*.png"))
    on_gpu, on_cpu = (asae.explain(model, picture, device=device) for device in (GPU, CPU))
    np.testing.assert_allclose(on_gpu.maps, on_cpu.maps, atol=1e-3)
    network, pixels, outputs = (
        timm.create_model(f"local-dir:{tiny_vit}", pretrained=True),
        torch.randn(2, 3, 32, 32),
        [],
    )
    for device in (GPU, CPU):
        with asae.steer(model, network.to(device).eval().norm, dict.fromkeys(range(16), 0.0)):
            outputs.append(network.forward_features(pixels.to(device)).cpu())
    torch.testing.assert_close(*outputs, atol=0.02, rtol=0.02)
    assert (outputs[1] - network.forward_features(pixels)).abs().max() > 0.2


def test_the_command_takes_the_gpu_by_itself(pictures, tiny_vit, tmp_path, monkeypatch):
    monkeypatch.delenv("ASAE_DEVICE")
    allocations = torch.cuda.memory_stats().get("allocation.all.allocated", 0)
    sizes = ["--n-components", "16", "--top-k", "3", "--max-steps", "50", "--runs", "2", "--image-size", "32"]
    assert cli.main(["fit", str(pictures), "--backbone", tiny_vit, "--out", str(tmp_path / "model"), *sizes]) == 0
    assert torch.cuda.memory_stats()["allocation.all.allocated"] > allocations + 1000
    assert asae.load(tmp_path / "model").components_.shape == (16, 24)


def test_too_much_for_the_gpu_is_said_plainly():
    with pytest.raises(MemoryError, match="fewer atoms"):
        asae.SemiNMF(500_000, device=GPU).fit(np.ones((10, 8)))
    with pytest.raises(torch.OutOfMemoryError) as raised:
        torch.empty(1 << 40, device=GPU)
    assert plain_cause(raised.value).startswith("Out of memory: CUDA out of memory")
