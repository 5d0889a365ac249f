"""One stage of gradient descent, with weight averaging and checkpoints."""

import time
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.nn.parallel import DistributedDataParallel

from xdef._core.errors import InputError
from xdef._core.files import replacing
from xdef._core.progress import progress_bar
from xdef._training.losses import Loss
from xdef._training.muon import Muon
from xdef._training.processes import Team
from xdef._training.settings import NetworkSettings
from xdef._training.stages import Stage
from xdef._training.windows import Batch, Windows

CHECKPOINT_SECONDS = 20.0
_ADAM_BESIDE_MUON = 0.12  # the ratio of their learning rates


def optimise(
    loss: Loss,
    windows: Windows,
    stage: Stage,
    settings: NetworkSettings,
    seed: int,
    team: Team,
    checkpoint: Path | None,
    progress: bool | None,
) -> None:
    """Leaves the running average of the weights in ``loss.network``.

    Each sample is keyed on its step and place, so that neither a resumed run nor the number of
    processes changes what is learnt.
    """
    if stage.steps == 0:
        return
    loss.to(team.device).network.requires_grad_(True)
    loss.network.network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    weights, optimisers = list(loss.network.parameters()), _optimisers(loss, settings)
    average, done = [weight.detach().clone() for weight in weights], 0
    if checkpoint and checkpoint.exists():
        saved = torch.load(checkpoint, team.device, weights_only=True)
        done, average = saved["step"], saved["average"]
        loss.network.load_state_dict(saved["network"])
        for optimiser, state in zip(optimisers, saved["optimisers"], strict=True):
            optimiser.load_state_dict(state)
    team.wait()  # for all to have read the checkpoint that the leader will replace
    parallel = DistributedDataParallel(loss) if team.size > 1 else loss
    size = max(stage.batch_size, team.size)
    own = np.arange(size)[team.rank :: team.size]
    half = team.device.type == "cuda" and torch.cuda.is_bf16_supported()

    saved_at, shown = time.monotonic(), progress if team.leads else False
    with progress_bar(shown, stage.steps, stage.name, "step", done) as bar:
        for step in range(done, stage.steps):
            key = (seed, zlib.crc32(stage.name.encode()), step)
            generators = [np.random.default_rng((*key, place + 1)) for place in own]
            sources = windows.sources(np.random.default_rng(key), size)[own]
            drawn = windows.draw(generators, sources, stage.length)
            batch = Batch(*(part.to(team.device) for part in drawn))
            with torch.autocast(team.device.type, torch.bfloat16, enabled=half):
                value = parallel(batch, generators)
            loss.zero_grad()
            (value * (len(own) * team.size / size)).backward()
            if not torch.nn.utils.clip_grad_norm_(weights, 1.0).isfinite():
                raise InputError(
                    f"The {stage.name} diverged at step {step}. Lower its learning_rate."
                )

            for optimiser in optimisers:
                for group in optimiser.param_groups:
                    group["lr"] = optimiser.defaults["lr"] * stage.rate(step)
                optimiser.step()
            newest = min(1, 20 / (step + 1))  # averages over the last twentieth or so
            for mean, weight in zip(average, weights, strict=True):
                mean.lerp_(weight.detach(), newest)
            bar.set_postfix_str(f"loss {value.item():.3f}", refresh=False)
            bar.update()
            due = time.monotonic() - saved_at > CHECKPOINT_SECONDS or step + 1 == stage.steps
            if checkpoint and team.leads and due:
                states = [optimiser.state_dict() for optimiser in optimisers]
                state = {"step": step + 1, "network": loss.network.state_dict(), "average": average}
                with replacing(checkpoint) as scratch, scratch.open("wb") as file:
                    torch.save(state | {"optimisers": states}, file)
                saved_at = time.monotonic()
    loss.network.zero_grad()
    loss.network.requires_grad_(False)
    for mean, weight in zip(average, weights, strict=True):
        weight.copy_(mean)


def _optimisers(loss: Loss, settings: NetworkSettings) -> list[Any]:
    named, rate = dict(loss.network.named_parameters()), settings.learning_rate
    if settings.optimiser == "adamw":
        return [torch.optim.AdamW(named.values(), rate, weight_decay=settings.weight_decay)]
    hidden = [name for name, weight in named.items() if weight.ndim > 1 and ".head." not in name]
    matrices = [named.pop(name) for name in hidden]
    return [
        Muon(matrices, rate, settings.weight_decay),
        torch.optim.AdamW(named.values(), rate * _ADAM_BESIDE_MUON, (0.9, 0.99), foreach=True),
    ]
