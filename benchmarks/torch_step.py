"""One step of Adam through `as_torch`, beside the same step in JAX, on the paper's grid."""

import time

import jax
import numpy as np
import optax
import torch
from common import Target, table

import diffpsf as dp


def run(folder):
    scope = dp.Microscope(1.2, 0.51, 1.33, coverslip=dp.Coverslip())
    grid = dp.Grid((65, 127, 127), (0.1, 0.083, 0.083))
    target = dp.Polar(scope, grid, dp.Pupil({6: 0.03, 8: -0.02}))()
    rows = []
    for names in (("zernike",), ("zernike", "tilt")):
        free = dp.Trainable(dp.Polar(scope, grid), names)
        steps, times = (jax_step(free, target), torch_step(free, target)), ([], [])
        for _ in range(6):
            for step, record in zip(steps, times, strict=True):
                start = time.perf_counter()
                for _ in range(20):
                    step()
                record.append((time.perf_counter() - start) / 20)
        rows.append((" and ".join(names), *(1e3 * np.median(record[1:]) for record in times)))
    table(("free", "JAX (ms)", "PyTorch (ms)"), [(n, f"{a:.1f}", f"{b:.1f}") for n, a, b in rows])
    return [Target(f"A step on {n}: 1.3× JAX's", f"{b / a:.2f}×", b < 1.3 * a) for n, a, b in rows]


def jax_step(free, target):
    optimizer = optax.adam(0.02)
    carried = [free, optimizer.init(free)]

    @jax.jit
    def update(free, state, target):
        gradient = jax.grad(lambda free: ((free() - target) ** 2).sum())(free)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(free, updates), state

    def step():
        carried[:] = jax.block_until_ready(update(*carried, target))

    return step


def torch_step(free, target):
    module, target = dp.as_torch(free), torch.tensor(np.asarray(target))
    optimizer = torch.optim.Adam(module.parameters(), 0.02)

    def step():
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(module(), target, reduction="sum").backward()
        optimizer.step()

    return step


if __name__ == "__main__":
    table(Target._fields, run(None))
