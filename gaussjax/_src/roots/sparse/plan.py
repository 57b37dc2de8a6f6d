"""Which sites a factor draws from which, as arrays of a few fixed shapes.

Each block takes one slot of weights for every `m` of its neighbours. So blocks with more neighbours
are factorised in a shape of their own, but all are applied in one. The number `d` stands for no
site, and the number of slots for no slot.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from gaussjax._src.backend import eager, engine
from gaussjax._src.backend.aliases import Fields, Numbers
from gaussjax._src.backend.pytree import has_tracer, record, static
from gaussjax._src.linalg.pairs import Space, tidy_space
from gaussjax._src.roots.sparse.layout import WITNESS_SHARE, Layout, base_size, block_size

_BLOCKS_AT_ONCE = 512  # enough to hide the time of a call
# A step is this share of the slots. There are a hundred waves or so, and each wastes half a step.
_STEPS = 64


@record
class Group:
    """Blocks with equally many neighbours."""

    members: Int[Numbers, "blocks size"]
    neighbours: Int[Numbers, "blocks count"]
    witnesses: Int[Numbers, "blocks few"]  # the next nearest, which show what was left out


@record
class Plan:
    base: Int[Numbers, " base"]
    groups: tuple[Group, ...]
    steps: Int[Numbers, "steps width"]  # slots that can be applied together, in order
    dim: int = static()
    slot_size: int = static()

    def members(self) -> Int[Array, "blocks size"]:
        return eager.library(self).concatenate([group.members for group in self.groups])

    def slots(self) -> tuple[Int[Array, "slots size"], Int[Array, "slots m"]]:
        """The sites that each slot writes, and those that it reads."""
        xp, m = eager.library(self), self.slot_size
        writes = [xp.repeat(g.members, g.neighbours.shape[1] // m, axis=0) for g in self.groups]
        reads = [group.neighbours.reshape(group.neighbours.size // m, m) for group in self.groups]
        return xp.concatenate(writes), xp.concatenate(reads)

    def slot_count(self) -> int:
        return sum(group.neighbours.size for group in self.groups) // self.slot_size


def witness_count(slot_size: int) -> int:
    return max(4, slot_size // WITNESS_SHARE)


def group_of(
    layout: Layout,
    blocks: Int[np.ndarray, " n"],
    count: int,
    slot_size: int,
    has_device: bool = False,
) -> Group:
    found = layout.neighbours(blocks, count + witness_count(slot_size), has_device)
    return Group(layout.members[blocks], found[:, :count], found[:, count:])


def first_plan(layout: Layout, neighbours: int, width: int | None = None) -> Plan:
    blocks = np.arange(len(layout.members))
    group = group_of(layout, blocks, neighbours, neighbours)
    return assemble(layout, [group], [blocks], neighbours, width)


def assemble(
    layout: Layout,
    groups: list[Group],
    numbers: list[Int[np.ndarray, " n"]],
    slot_size: int,
    width: int | None = None,
) -> Plan:
    """A plan from groups, and the number in `layout` of each of their blocks."""
    waves = _waves(layout, groups, numbers)
    shares = [np.full(len(g.members), g.neighbours.shape[1] // slot_size) for g in groups]
    waves = np.repeat(waves[np.concatenate(numbers)], np.concatenate(shares))
    return Plan(layout.base, tuple(groups), _steps(waves, width), layout.dim, slot_size)


def _waves(
    layout: Layout, groups: list[Group], numbers: list[Int[np.ndarray, " n"]]
) -> Int[np.ndarray, " blocks"]:
    """For each block of the layout, one more than the latest wave among its neighbours."""
    count = len(layout.members)
    block_of = np.full(layout.dim + 1, count, np.int32)
    block_of[layout.members], block_of[-1] = np.arange(count)[:, None], count
    waves, batches = np.zeros(count + 1, np.int32), [own // _BLOCKS_AT_ONCE for own in numbers]
    # A block reads only earlier ones, and few of its own batch, which so settles in a few turns.
    for batch in range(-(-count // _BLOCKS_AT_ONCE)):
        rows = [np.flatnonzero(own == batch) for own in batches]
        blocks = np.concatenate([own[at] for own, at in zip(numbers, rows, strict=True)])
        reads = [block_of.take(g.neighbours[at]) for g, at in zip(groups, rows, strict=True)]
        while True:
            found = np.concatenate([waves.take(x).max(1, initial=0) for x in reads]) + 1
            if (found == waves[blocks]).all():
                break
            waves[blocks] = found
    return waves[:-1]


def _steps(waves: Int[np.ndarray, " slots"], width: int | None) -> Int[np.ndarray, "steps width"]:
    """A wave is the slots whose neighbours are all drawn. Each is cut into steps of one width."""
    order, sizes = np.argsort(waves, kind="stable"), np.bincount(waves, minlength=1)
    if (width := width or _step_width(len(waves))) == 1:
        return order[:, None].astype(np.int32)
    parts = np.split(order, np.cumsum(sizes)[:-1])
    slots = np.concatenate([np.append(part, [len(waves)] * (-len(part) % width)) for part in parts])
    return slots.astype(np.int32).reshape(-1, width)


def _step_width(slots: int) -> int:
    """The same on every device, since plans are stored."""
    return 2 ** max(0, round(math.log2(max(1, slots) / _STEPS)))


def rescheduled(plan: Plan) -> Plan:
    """With its steps as wide as a new plan's, however an earlier release stored them."""
    if np.ndim(plan.steps) != 2 or plan.steps.shape[1] == _step_width(plan.slot_count()):
        return plan
    own = engine.fetch(plan)
    (writes, reads), order = own.slots(), np.ravel(own.steps)
    of_site, waves = np.zeros(plan.dim + 1, int), np.zeros(len(writes), int)
    for slot in order[order < len(waves)]:
        waves[slot] = of_site[reads[slot]].max(initial=0) + 1
        of_site[writes[slot]], of_site[-1] = np.maximum(of_site[writes[slot]], waves[slot]), 0
    return dataclasses.replace(plan, steps=_steps(waves, None))


def steps_to_take(plan: Plan) -> Int[Numbers, "steps width"]:
    """Its steps; or a slot at a time, with no spare ones, on a device that prefers that."""
    if plan.steps.shape[1] <= engine.widest_step():
        return plan.steps
    xp, slots, count = eager.library(plan.steps), plan.steps.ravel(), plan.slot_count()
    return slots[xp.nonzero(slots < count, **{} if xp is np else {"size": count})[0], None]


def to_tables(plan: Plan) -> Fields:
    """The plan by the names that a checkpoint gives it."""
    tables: Fields = {
        "root": plan.base,
        "steps": plan.steps,
        "dim": plan.dim,
        "slot_size": plan.slot_size,
    }
    for number, group in enumerate(plan.groups):
        own = {
            "members": group.members,
            "neighbours": group.neighbours,
            "witnesses": group.witnesses,
        }
        tables |= {f"group{number}/{name}": table for name, table in own.items()}
    return tables


def from_tables(tables: Fields) -> Plan:
    count = sum(name.endswith("/members") for name in tables)
    names = "members", "neighbours", "witnesses"
    groups = tuple(Group(*(tables[f"group{n}/{name}"] for name in names)) for n in range(count))
    plan = Plan(tables["root"], groups, tables["steps"], tables["dim"], tables["slot_size"])
    return rescheduled(plan)


@functools.cache  # since compiled programs are told apart by their callbacks
def _host_planner(neighbours: int) -> Callable[[Any, Any], Plan]:
    def on_host(views: Any, labels: Any) -> Plan:
        # Invalid parameters must give NaN draws, which raise, and not a crash in the planner.
        views = tuple(np.nan_to_num(np.asarray(view), posinf=0, neginf=0) for view in views)
        labels = np.asarray(labels).reshape(len(labels), np.size(labels) // len(labels))
        # The number of waves is not known in advance, so each step takes one block.
        layout = Layout.of(tidy_space(views, labels), neighbours, has_full_blocks=True)
        return first_plan(layout, neighbours, width=1)

    return on_host


def plan_for(space: Space, neighbours: int) -> Plan:
    """A first plan. If the points are traced it is made on the host, whenever the program runs."""
    if not has_tracer(space):
        return first_plan(Layout.of(space, neighbours), neighbours)
    dim, size = len(space.labels), block_size(neighbours)
    base = base_size(dim, neighbours)
    blocks = -((base - dim) // size)

    def table(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, np.int32)

    group = Group(
        table(blocks, size), table(blocks, neighbours), table(blocks, witness_count(neighbours))
    )
    shapes = Plan(table(base), (group,), table(blocks, 1), dim, neighbours)
    narrow = jax.tree.map(lambda x: jnp.asarray(x).astype(np.float32), (space.views, space.labels))
    return jax.pure_callback(_host_planner(neighbours), shapes, *narrow, vmap_method="sequential")
