"""The last stages of the trigger, which add the faint one. `model.fixed.frontend.faint` describes the rule."""

from amaranth.hdl import Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib import data

from ...model.spec.constants import (
    FAINT_BITS,
    FAINT_COUNT_FRACTION,
    FAINT_FRACTION,
    FAINT_OUTPUT_FRACTION,
    LISTEN_EVERY,
    MIDDLE_PHASE,
    NOISE_COUNT_RISE,
)
from ...model.spec.registers import FAINT_SETTINGS, settings
from ..lib.arithmetic import wire
from ..lib.block import ConfigurableBlock
from ..lib.memory import ram
from ..lib.payloads import Payloads
from ..lib.pipeline import Stage, fields
from ..lib.storage import ChannelStore, configured

_DROP = FAINT_FRACTION - FAINT_OUTPUT_FRACTION
_AFTER_BREAK = ("a", "b", "y", "slot", "filled")
"""The states that a break clears as it enters. The peak finder's are cleared as after a firing."""


def add_faint(m: Module, block: ConfigurableBlock, before: Stage) -> list[Stage]:
    """Return five stages after the fast trigger's last. The last of them has the firings of both, and a new `flush`."""
    p = block.parameters
    slot_bits = max(settings(p)["faint_lag"].bits, LISTEN_EVERY.bit_length() - 1)
    firing = data.StructLayout({"fire": 1, "noise_level": p.loudness_bits, **Payloads(p).phase})
    layout = {
        "last": p.level_bits,
        **dict.fromkeys("aby", signed(FAINT_BITS)),
        "slot": slot_bits,  # Samples since the break, which address the line of held firings.
        "filled": 1,  # That line holds `faint_lag` samples from since the break.
        "best": FAINT_BITS - _DROP - 1,  # The peak that waits to fire, or 0.
        "waited": settings(p)["faint_hold"].bits,
        "armed": 1,
        "silent": p.span_bits,
        "noise_count": FAINT_COUNT_FRACTION + p.loudness_bits,
        "recent": p.span_bits,  # Samples still to come before the last pulse has `guard` of them.
    }
    sparse = p.whitener_cycles > 1
    store = configured(m, block, "faint", ChannelStore(p, (*FAINT_SETTINGS, "guard"), layout, sparse=sparse))
    write, read = ram(m, "held_firings", firing, p.channels << slot_bits)
    passed = tuple(name for name in before.names if name != "flush")
    finder = ("best", "waited", "armed", "silent", "noise_count", "recent", "faint_quiet", "guard", "slot")

    loaded = before.then(passed)
    state, restart = fields(store.state), loaded["restart"]
    value = loaded["passed_on"]
    state |= {name: Mux(restart, 0, state[name]) for name in _AFTER_BREAK}
    state["noise_count"] = Mux(loaded["enable"], state["noise_count"], 0)
    change = Mux(restart, 0, value - state.pop("last"))[: p.level_bits].as_signed()
    recalled = loaded.then(passed, **fields(store.settings), **state, change=change)

    level, threshold = recalled["noise_count"][FAINT_COUNT_FRACTION:], recalled["faint_threshold"]
    a, quarters = recalled["a"], recalled["faint_tail"][:2]
    shifted = recalled.then(
        (*passed, *finder, "a", "b", "y", "change", "faint_low", "faint_hold"),
        a_leak=a >> recalled["faint_high"],
        tail=a + Mux(quarters[1], a.shift_right(1), 0) + Mux(quarters[0], a.shift_right(2), 0),
        halvings=recalled["faint_tail"][2:],
        b_leak=recalled["b"] >> recalled["faint_high"],
        apart=recalled["b"] - recalled["y"],
        raised=threshold + Mux(level[0], threshold[1:], 0) << level[1:],
        in_use=threshold.any(),
        filled=recalled["filled"] | (recalled["slot"] == recalled["faint_lag"]),
        held_at=(recalled["slot"] - recalled["faint_lag"])[:slot_bits],
    )

    output = shifted["y"].shift_right(_DROP)
    compared = shifted.then(
        (*passed, *finder, "a", "y", "in_use", "filled"),
        step=shifted["change"].shift_left(FAINT_FRACTION) - shifted["a_leak"],
        b=shifted["b"] - shifted["b_leak"],
        tail=shifted["tail"] >> shifted["halvings"],
        y_step=shifted["apart"] >> shifted["faint_low"],
        standing=shifted["best"].any(),
        higher=output > shifted["best"],
        over=output > shifted["raised"],
        under_half=output.shift_left(1) < shifted["raised"],
        loud=output > shifted["raised"][2:],
        held_long=shifted["waited"] + 1 == shifted["faint_hold"],
        is_silent=shifted["silent"].any(),
    )
    m.d.comb += [
        store.load.eq(before.advance & before.valid),
        store.channel.eq(before["channel"]),
        read.en.eq(before.advance),
        read.addr.eq(Cat(shifted["held_at"], shifted["channel"])),
        write.en.eq(compared.valid),
        write.addr.eq(Cat(compared["slot"], compared["channel"])),
        write.data.eq(Cat(compared[name] for name in firing.members)),
        store.save.eq(compared.valid),
        store.save_channel.eq(compared["channel"]),
        store.updated.last.eq(compared["passed_on"]),
        store.updated.a.eq(compared["a"] + compared["step"]),
        store.updated.b.eq(compared["b"] + compared["step"] + compared["tail"]),
        store.updated.y.eq(compared["y"] + compared["y_step"]),
        store.updated.slot.eq(compared["slot"] + 1),
        store.updated.filled.eq(compared["filled"]),
    ]

    found = _pick_peak(m, compared, store.updated)
    own = {
        "fire": Const(1),
        "noise_level": compared["noise_count"][FAINT_COUNT_FRACTION:],
        "phase": Const(MIDDLE_PHASE),
    }
    due = wire(m, compared["filled"] & read.data.fire, "due")
    chosen = {
        name: Mux(compared["in_use"], Mux(due, read.data[name], Mux(found, own[name], 0)), compared[name])
        for name in firing.members
    }
    count_guard(m, compared, chosen["fire"], store.updated.recent)
    done = compared.then(passed, **chosen, flush=compared["restart"] & compared["recent"].any())
    return [loaded, recalled, shifted, compared, done]


def count_guard(m: Module, now: Stage, fire: Value, updated: Value) -> None:
    """Drive the next value of `recent`, the samples still to come before the last pulse has `guard` of them."""
    m.d.comb += updated.eq(Mux(fire, now["guard"], now["recent"]) - 1)
    with m.If(~fire & (now["restart"] | ~now["recent"].any())):
        m.d.comb += updated.eq(0)


def _pick_peak(m: Module, now: Stage, updated: data.View) -> Value:
    """Drive the peak finder's next state, and return whether it fires."""
    found, count = Signal(name="found"), now["noise_count"]
    m.d.comb += [updated[name].eq(now[name]) for name in ("best", "waited", "armed", "silent", "noise_count")]

    def take_peak() -> None:
        m.d.comb += updated.best.eq(now["y"].shift_right(_DROP))
        m.d.comb += updated.waited.eq(0)

    def silence() -> None:
        m.d.comb += updated.best.eq(0)
        m.d.comb += updated.armed.eq(0)
        m.d.comb += updated.silent.eq(now["faint_quiet"])

    with m.If(now["restart"] | now["fire"] | ~now["in_use"]):
        silence()
    with m.Elif(now["is_silent"]):
        m.d.comb += updated.silent.eq(now["silent"] - 1)
    with m.Elif(~now["armed"]):
        m.d.comb += updated.armed.eq(now["under_half"])
    with m.Elif(~now["standing"]):
        with m.If(now["slot"][: LISTEN_EVERY.bit_length() - 1].all()):
            risen = wire(m, count + NOISE_COUNT_RISE, "risen")
            m.d.comb += updated.noise_count.eq(
                Mux(now["loud"], risen | risen[-1].replicate(len(count)), count - count.any())
            )
        with m.If(now["over"]):
            take_peak()
    with m.Elif(now["higher"]):
        take_peak()
    with m.Elif(now["held_long"]):
        m.d.comb += found.eq(1)
        silence()
    with m.Else():
        m.d.comb += updated.waited.eq(now["waited"] + 1)
    return found
