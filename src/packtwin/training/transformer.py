"""The network: a small Transformer over the windows, one token for each time scale.

Each token arrives with its window's own SOC. The network corrects each of those, decides how far to trust each,
and says how sure it is of the blend. Starting from the cell model's answer leaves it little to learn, and little
room to learn the shape of the training load.
"""

import torch
from torch import Tensor, nn

from packtwin.estimators.windows import FEATURES, TOKENS

WIDTH, HEADS, LAYERS = 40, 2, 2


def _total(values: Tensor) -> Tensor:
    """A sum over the tokens in a fixed order. onnxruntime's ReduceSum rounds by a row's place in the batch."""
    return values.cumsum(dim=1)[:, -1]


class _Block(nn.Module):
    """Self-attention, then a feed-forward layer, each normalised first."""

    def __init__(self) -> None:
        super().__init__()
        self.attention_in = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 3 * WIDTH))
        self.attention_out = nn.Linear(WIDTH, WIDTH)
        self.feed = nn.Sequential(
            nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 2 * WIDTH), nn.ReLU(), nn.Linear(2 * WIDTH, WIDTH)
        )

    def forward(self, tokens: Tensor) -> Tensor:
        query, key, value = self.attention_in(tokens).view(-1, TOKENS, 3, HEADS, WIDTH // HEADS).permute(2, 0, 3, 1, 4)
        attention = torch.softmax(query @ key.transpose(-1, -2) * (WIDTH // HEADS) ** -0.5, dim=-1)
        tokens = tokens + self.attention_out((attention @ value).transpose(1, 2).reshape(-1, TOKENS, WIDTH))
        mixed: Tensor = tokens + self.feed(tokens)
        return mixed


class WindowTransformer(nn.Module):
    """From (batch, TOKENS, FEATURES) to (batch, 2): SOC and its variance. The scaling of the inputs is built in."""

    centre: Tensor
    scale: Tensor

    def __init__(self, examples: Tensor) -> None:
        super().__init__()
        self.register_buffer("centre", examples.mean(dim=(0, 1)))
        self.register_buffer("scale", 1 / examples.std(dim=(0, 1)).clamp(min=0.02))
        self.embed = nn.Sequential(nn.Linear(FEATURES, 2 * WIDTH), nn.ReLU(), nn.Linear(2 * WIDTH, WIDTH))
        self.position = nn.Parameter(0.2 * torch.randn(TOKENS, WIDTH))
        self.blocks = nn.Sequential(*[_Block() for _ in range(LAYERS)])
        self.head = nn.Linear(WIDTH, 4)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, tokens: Tensor) -> Tensor:
        # Clamping keeps a pack far outside the training data from driving the network to extremes.
        scaled = ((tokens - self.centre) * self.scale).clamp(-6, 6)
        trust, shift, shift_in_widths, log_std = self.head(self.blocks(self.embed(scaled) + self.position)).unbind(-1)
        socs = tokens[..., 0] + 0.02 * shift + tokens[..., 1].exp().clamp(max=0.1) * shift_in_widths
        soc = _total(torch.softmax(trust, dim=1) * socs)
        std = 0.001 + 0.4 * torch.sigmoid(_total(log_std) / TOKENS - 3)
        return torch.stack([soc, std**2], dim=1)
