"""A batch or layer norm between an encoder's linear layer and its activation."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from asae.dictionaries.adam import Learned
from asae.runtime.batch_codes import Codes
from asae.runtime.kernels import transposed_product

EPSILON = 1e-5  # torch's default


class Norm(nn.Module):
    running: Tensor  # a batch norm's mean and variance

    def __init__(self, kind: str, bias: Tensor, rate: float) -> None:
        super().__init__()
        self.kind = kind
        self.gain, self.shift = Learned(torch.ones_like(bias), rate), Learned(torch.zeros_like(bias), rate)
        self.register_buffer("running", torch.stack([self.shift.value, self.gain.value]))

    def forward(self, scores: Tensor) -> Tensor:
        self._inputs = [part.detach().float().requires_grad_() for part in (scores, self.gain.value, self.shift.value)]
        scores, gain, shift = self._inputs
        with torch.enable_grad():
            if self.kind == "batch":
                self._output = F.batch_norm(scores, self.running[0], self.running[1], gain, shift, True, eps=EPSILON)
            else:
                self._output = F.layer_norm(scores, gain.shape, gain, shift, EPSILON)
        return self._output.detach()

    def gradients(self, x: Tensor, codes: Codes, slopes: Tensor) -> dict[str, Tensor]:
        """Of the whole encoder, from the slopes at the last output. A norm spreads them over all the atoms."""
        spread, gain, shift = torch.autograd.grad(self._output, self._inputs, codes.dense(slopes).float())
        return {"weight": transposed_product(spread, x), "bias": spread.sum(dim=0), "gain": gain, "shift": shift}

    def export(self, weight: Tensor, bias: Tensor) -> dict[str, Tensor]:
        if self.kind == "layer":
            return {"layer_norm": torch.stack([self.gain.value, self.shift.value])}
        gain = self.gain.value / (self.running[1] + EPSILON).sqrt()  # with its statistics fixed, it is linear
        bias = (bias - self.running[0]) * gain + self.shift.value
        return {"encoder_weight": weight * gain[:, None], "encoder_bias": bias}
