"""Writes one module of a netlist as Verilog that an engineer can read.

Yosys can write Verilog too, but it gives every operator a numbered wire, and every register a state machine's copy of
its own. Here a module's registers share one `always` block, which has the shape of the source.
"""

import re
import textwrap
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from ..hardening.tmr import voted_register
from ..lib.memory import UNCHECKED
from .expressions import OPERATORS, Expressions, bracketed, is_anonymous, negated, values_in
from .netlist import ONE, Assign, Bits, Cell, Netlist, Run, Statements, Switch, runs

_WIDTH = 120
_ALWAYS = "1'd1"
_MOST_CHOICES = 6
"""A switch with more arms than this is written as a `case`, and not as a chain of `?:`."""
_KEPT_ATTRIBUTES = ("ram_style", UNCHECKED)


class Written(NamedTuple):
    name: str
    text: str
    ports: dict[str, str]
    """Each port's name in the Verilog, by its name in the netlist."""
    names: dict[str, str]
    """The same for every wire, memory and instance that was written."""


class ModuleWriter:
    """`children` are the modules that it instantiates. With `voted`, each register is an instance of that prefix's
    voted register. A `synchroniser`'s registers are marked as such."""

    def __init__(self, module: Netlist, children: Mapping[str, Written], voted: str, synchroniser: bool) -> None:
        self._module, self._children, self._voted, self._synchroniser = module, children, voted, synchroniser
        self._e = Expressions(module, self._declare)
        self._registers = {c.ports["Q"][0].wire: c for c in module.cells if c.ports.get("Q")}
        self._reads = {c.ports["DATA"][0].wire: c for c in module.cells if c.kind == "$memrd_v2"}
        self._instances = [cell for cell in module.cells if cell.kind in children]
        self._memories = {name: self._e.unique(name) for name in module.memories}
        self._instance_names: dict[str, str] = {}
        known = {*OPERATORS, *children, "$dff", "$adff", "$memrd_v2", "$memwr_v2"}
        if unknown := {cell.kind for cell in module.cells} - known:
            raise NotImplementedError(f"there is no Verilog for {', '.join(sorted(unknown))}")
        if any(value == "0" for c in module.cells for key, value in c.parameters.items() if _is_edge(c, key)):
            raise NotImplementedError("there is no Verilog for a falling clock edge")
        self._stored: list[str] = []
        self._logic: list[str] = []
        self._cases: list[str] = []
        self._live: list[str] = []
        """The registers that something needs. Others are left out."""
        self._regs: set[str] = set()
        self._leaders: dict[str, str] = {}
        self._copy_names: dict[str, list[str]] = {}

    def write(self, name: str, header: str, signature: set[str], marks: Callable[[str], Mapping[str, str]]) -> Written:
        """`signature` has the names that the source gives to the ports, and `marks` gives each name's attributes."""
        module, e = self._module, self._e
        ports = {port: wire for port, wire in module.wires.items() if wire.direction and wire.width}
        self._choose_names(ports, signature)
        if signature:
            ports = dict(sorted(ports.items(), key=lambda port: (port[0] not in ("clk", "rst"), e.names[port[0]])))
        blocks = self._count_uses()
        self._refuse_initial_values()
        for port in ports:
            e.mention(port)
        body = [line for cell in self._instances for line in self._instance(cell)]
        body += [line for memory in module.memories for line in self._memory(memory)]
        body += [line for key, statements in blocks.items() for line in self._clocked(*key, statements)]
        for register in self._live if self._voted else ():  # The list grows as these lines are made.
            body.append(self._voted_instance(register))
        declared = [
            f"{self._attributes(marks(e.names[port]), port)}{wire.direction} {'reg' if port in self._regs else 'wire'} "
            f"{_range(wire.width)}{e.names[port]}"
            for port, wire in ports.items()
        ]
        lines = [f"  {line}," for line in declared[:-1]] + [f"  {line}" for line in declared[-1:]] + [");"]
        for section in (_grouped(self._stored), self._logic, self._cases, body):
            lines += ["", *(f"  {line}".rstrip() for line in section)] * bool(section)
        text = "\n".join([header, f"module {name} (", *map(_wrapped, lines), "endmodule", ""])
        names = e.names | self._memories | self._instance_names
        return Written(name, text.replace("\n\n\n", "\n\n"), {port: e.names[port] for port in ports}, names)

    def _choose_names(self, ports: Mapping[str, object], signature: set[str]) -> None:
        """Name the ports first, and then what Amaranth left nameless and is known by its memory, alias or instance."""
        module, e = self._module, self._e
        # Of the signals that are one net, Amaranth may have named the port after any.
        proper = {bits: alias for alias, bits in module.aliases.items() if alias in signature}
        for port in ports:
            name = port if port in signature else proper.get(module.whole(port), port)
            e.names |= {} if is_anonymous(name) else {port: e.unique(name)}
        hints = {wire: f"{cell.parameters['MEMID']}_data" for wire, cell in self._reads.items()}
        for alias, bits in sorted(module.aliases.items(), key=lambda item: -len(item[1])):
            for run in () if is_anonymous(alias) else runs(bits):
                hints |= {} if run.wire in self._reads else {run.wire: alias if run.bits == bits else f"{alias}_bits"}
        for cell in self._instances:
            for port, bits in cell.ports.items():
                if not bits or not (wire := bits[0].wire):
                    continue
                name = f"{cell.name}_{self._children[cell.kind].ports[port]}"
                if wire not in module.processes | e.operators | self._registers:
                    hints.setdefault(wire, name)
                numbered = re.fullmatch(r"\w+\$\d+", wire) or (wire in signature and wire not in ports)
                if numbered and wire not in e.names and bits == module.whole(wire):
                    e.names[wire] = e.unique(name)
        for port in filter(is_anonymous, ports):
            source = next(runs(module.aliases.get(port, ())), Run(port, 0, 0)).wire
            hints.setdefault(port, hints.get(source, "link") if is_anonymous(source) else f"{source}_bits")
        for wire, hint in hints.items():
            if is_anonymous(wire) and wire not in e.names and (wire in ports or wire not in e.operators):
                e.names[wire] = e.unique(hint)
        if nameless := [wire for wire in self._registers if is_anonymous(wire) and wire not in e.names]:
            raise ValueError(f"{len(nameless)} registers have no name, beside {', '.join(self._registers)}")

    def _next_state(self, register: str) -> Statements:
        """The statements that give a register its next value, without the one that keeps its present value."""
        cell = self._registers[register]
        d, q = cell.ports["D"], cell.ports["Q"]
        wire = d[0].wire
        if wire not in self._module.processes or not is_anonymous(wire) or d != self._module.whole(wire):
            return [Assign(q, d)]

        def moved(statements: Statements) -> Statements:
            return [
                Assign(tuple(q[bit.place] for bit in s.target), s.value)
                if isinstance(s, Assign)
                else Switch(s.selector, [(patterns, moved(body)) for patterns, body in s.arms])
                for s in statements
            ]

        default, *rest = moved(self._module.processes[wire])
        return rest if default == Assign(q, q) else [default, *rest]

    def _count_uses(self) -> dict[tuple[Bits, Bits], Statements]:
        """Count the uses of all that the outputs depend on. Return the statements for each clock and its reset."""
        module, blocks = self._module, {}
        pending = [module.whole(port) for port, wire in module.wires.items() if wire.direction == "output"]
        pending += [bits for c in module.cells if c.kind.startswith("$mem") for bits in c.ports.values()]
        pending += [bits for cell in self._instances for bits in cell.ports.values()]
        needed: set[str] = set()
        for bits in pending:  # The list grows as it is read.
            self._e.count_uses(bits)
            for wire in dict.fromkeys(run.wire for run in runs(bits) if run.wire not in needed):
                needed.add(wire)
                if wire in self._registers:
                    pending += [*self._registers[wire].ports.values()][1:]
                    pending += [
                        part for part in values_in(self._next_state(wire)) if self._voted or part not in pending
                    ]
                elif wire in self._e.operators:
                    pending += [part for port, part in self._e.operators[wire].ports.items() if port != "Y"]
                else:
                    pending += [module.aliases.get(wire, ()), *values_in(module.processes.get(wire, []))]
        if self._voted and not self._synchroniser:
            self._find_leaders(needed)
        for wire, cell in self._registers.items():
            if wire in needed and not self._voted:
                statements, key = self._next_state(wire), (cell.ports["CLK"], cell.ports.get("ARST", ()))
                if key[1]:
                    reset: Statements = [Assign(cell.ports["Q"], _reset_value(cell))]
                    statements = list[Assign | Switch]([Switch(key[1], [(("1",), reset), ((), statements)])])
                _merge(blocks.setdefault(key, []), statements)
        return blocks

    def _refuse_initial_values(self) -> None:
        """The Verilog has none, so only a reset can give a register a value other than 0 to start from.

        A synchroniser needs none, as it has taken on its input's value before the reset ends.
        """
        for wire, cell in () if self._synchroniser else self._registers.items():
            start = self._module.wires[wire].attributes.get("init", "").partition("'")[2]
            last = next(_assignments(self._next_state(wire)[-1:]), Assign((), ()))
            if "1" in start and "ARST" not in cell.ports and last.value != _constant(start):
                raise NotImplementedError(f"{wire}: there is no Verilog for an initial value that no reset gives")

    def _attributes(self, attributes: Mapping[str, str], wire: str = "") -> str:
        kept = {**attributes, **({"ASYNC_REG": '"TRUE"'} if self._synchroniser and wire in self._regs else {})}
        return "(* " + ", ".join(f"{key} = {value}" for key, value in kept.items()) + " *) " if kept else ""

    def _declare(self, wire: str) -> None:
        """Declare a wire, after all that it depends on, and drive it unless a clock or an instance does."""
        module, e = self._module, self._e
        name, is_port, statements = e.names[wire], bool(module.wires[wire].direction), module.processes.get(wire, [])
        read, parts = self._reads.get(wire), []
        clocked = read.parameters["CLK_ENABLE"] == "1" if read else wire in self._registers and not self._voted
        if clocked or _has_many_choices(statements):
            self._regs.add(wire)
        self._live += [wire] * (wire in self._registers)
        if states := [f"{state} = {int(digits, 2)}" for digits, state in e.states(module.whole(wire)).items()]:
            self._stored.append(f"localparam [{e.width(wire) - 1}:0] {', '.join(states)};")
        heading = f"{'reg' if wire in self._regs else 'wire'} {_range(e.width(wire))}{name}"
        if _has_many_choices(statements):
            self._cases += ["always @* begin", *self._statements(statements, "="), "end"]
        elif statements:
            parts = self._parts(wire, statements)
        elif wire in e.operators or wire in module.aliases:
            parts = [(name, e.definition(wire))]
        elif read and not clocked:
            parts = [(name, self._word(read))]
        if len(parts) == 1 and not is_port:
            self._logic.append(f"{heading} = {parts[0][1]};")
            return
        self._stored += [] if is_port else [f"{self._attributes({}, wire)}{heading};"]
        self._logic += [f"assign {target} = {value};" for target, value in parts]

    def _parts(self, wire: str, statements: Statements) -> list[tuple[str, str]]:
        """Cut a wire where its assignments start and end, and return each part with its value."""
        edges = {0, self._module.wires[wire].width}
        for target in _targets(statements):
            edges |= {target[0].place, target[-1].place + 1}
        cuts = [Run(wire, *ends) for ends in pairwise(sorted(edges))]
        return [(self._e.slice_of(r), self._e.chosen(statements, r, lambda r=r: self._e.text(r.bits))()) for r in cuts]

    def _statements(self, statements: Statements, sign: str) -> list[str]:
        e, lines = self._e, []
        for statement in statements:
            if isinstance(statement, Assign):
                for run in runs(statement.target):
                    e.user = e.name(run.wire)
                    lines.append(f"{e.slice_of(run)} {sign} {e.assigned(statement.target, statement.value)};")
            elif statement.selector == (ONE,) and statement.arms[0][0] == ("1",):
                lines += [line[2:] for line in self._statements(statement.arms[0][1], sign)]
            elif any(_targets([statement])):
                e.user = e.name(next(_targets([statement]))[0].wire)
                lines += (self._case if _is_case(statement) else self._if)(statement, sign)
        return [f"  {line}" for line in _packed(lines)]

    def _if(self, switch: Switch, sign: str) -> list[str]:
        last = max(index for index, (_, body) in enumerate(switch.arms) if any(_targets(body)))
        arms, skipped = [], []
        for patterns, body in switch.arms[: last + 1]:
            test = [self._e.condition(switch.selector, patterns)] if patterns else []
            if not any(_targets(body)):
                skipped += map(negated, test)
                continue
            tests = [*skipped, *test]
            joined = " & ".join(map(bracketed, tests)) if len(tests) > 1 else "".join(tests)
            arms.append(("else " * bool(arms) + f"if ({joined}) " * bool(tests), self._statements(body, sign)))
        if all(_is_single(inner) and not inner[0].strip().startswith("if ") for _, inner in arms):
            return [heading + inner[0].strip() for heading, inner in arms]
        lines = [line for heading, inner in arms for line in (f"end {heading}begin", *inner)]
        return [lines[0].removeprefix("end "), *lines[1:], "end"]

    def _case(self, switch: Switch, sign: str) -> list[str]:
        e, states = self._e, self._e.states(switch.selector)
        lines = [f"case ({e.text(switch.selector)})"]
        has_default = any(not patterns and any(_targets(body)) for patterns, body in switch.arms)
        for patterns, body in switch.arms:
            if inner := self._statements(body, sign) or ["  ;"] * has_default:
                label = ", ".join(states.get(p) or f"{len(p)}'d{int(p, 2)}" for p in patterns) or "default"
                lines += [f"  {label}: {inner[0].strip()}"] if _is_single(inner) else [f"  {label}: begin"]
                lines += [] if _is_single(inner) else [*(f"  {line}" for line in inner), "  end"]
        return [*lines, *["  default: ;"] * (not has_default), "endcase"]

    def _clocked(self, clock: Bits, reset: Bits, statements: Statements) -> list[str]:
        edges = " or ".join(f"posedge {self._net(bits, 'clock')}" for bits in (clock, reset) if bits)
        return ["", f"always @({edges}) begin", *self._statements(statements, "<="), "end"]

    def _net(self, bits: Bits, user: str) -> str:
        """The name of a clock or an asynchronous reset, which may not be an expression."""
        self._e.user = user
        return self._e.slice_of(next(runs(bits))) if bits[0].wire else self._e.text(bits)

    def _only_load(self, register: str) -> Assign | None:
        """A register with one assignment has no reset, so it holds data that each use overwrites."""
        first, *others = *_assignments(self._next_state(register)), None
        return first if first and len(others) == 1 and first.target == self._module.whole(register) else None

    def _find_leaders(self, needed: set[str]) -> None:
        """Note each register that only copies another, on the same clock."""
        wholes = {(cell.ports["Q"], cell.ports["CLK"]): wire for wire, cell in self._registers.items()}
        for register in needed & self._registers.keys():
            load, clock = self._only_load(register), self._registers[register].ports["CLK"]
            if load and (leader := wholes.get((load.value, clock))):
                self._leaders[register] = leader

    def _copies(self, register: str) -> list[str]:
        """The wires of a register's three copies."""
        if register not in self._copy_names:
            e = self._e
            self._copy_names[register] = names = [e.unique(f"{e.mention(register)}_copy_{n}") for n in range(3)]
            self._stored += [f"wire {_range(e.width(register))}{name};" for name in names]
        return self._copy_names[register]

    def _voted_instance(self, register: str) -> str:
        e, cell = self._e, self._registers[register]
        name, width = e.names[register], len(cell.ports["Q"])
        e.user = name
        instance = partial(voted_register, self._voted, name=e.unique(f"{name}_copies"), values=[width], q=name)
        instance = partial(instance, clk=self._net(cell.ports["CLK"], "clock"))
        enable, value = self._enable_and_value(register)
        if self._synchroniser and "ARST" in cell.ports:
            reset = self._net(cell.ports["ARST"], "reset")
            return instance("synchroniser", values=[width, e.text(_reset_value(cell))], rst=reset, d=value)
        if self._synchroniser:
            return instance("synchroniser", rst="1'd0", d=value)
        if register in self._leaders or register in self._leaders.values():
            given = self._copies(self._leaders[register]) if register in self._leaders else [value] * 3
            ports = {f"d_{n}": net for n, net in enumerate(given)}
            ports |= {f"q_{n}": net for n, net in enumerate(self._copies(register))}
            return instance("stage", enable=enable, **ports)
        return instance("register", d=value) if enable == _ALWAYS else instance("data", enable=enable, d=value)

    def _enable_and_value(self, register: str) -> tuple[str, str]:
        """Data are not reloaded from the vote, which lets the flip-flops' own enable take a multiplexer's place."""
        e, statements, width = self._e, self._next_state(register), self._e.width(register)
        e.user = e.names[register]
        if load := self._only_load(register):
            flag = Run(register, 0, 1)
            enable = e.chosen(_with_value(statements, Assign(flag.bits, (ONE,))), flag, lambda: "1'd0")()
            if enable != _ALWAYS:
                return enable, self._argument(e.assigned(*load), width)
        parts = [value for _, value in reversed(self._parts(register, statements))]
        return _ALWAYS, self._argument(parts[0], width) if len(parts) == 1 else "{" + ", ".join(parts) + "}"

    def _argument(self, text: str, width: int) -> str:
        """The same value for an instance's port. Yosys stops at a cast there, so that gets a wire of its own."""
        if not text.startswith("$unsigned("):
            return text
        name = self._e.unique(f"{self._e.user}_shifted")
        self._logic.append(f"wire {_range(width)}{name} = {text};")
        return name

    def _word(self, port: Cell) -> str:
        return f"{self._memories[port.parameters['MEMID']]}[{self._e.index(port.ports['ADDR'])}]"

    def _memory(self, memory: str) -> Iterator[str]:
        e, (width, depth, attributes) = self._e, self._module.memories[memory]
        kept = {key: value for key, value in attributes.items() if key in _KEPT_ATTRIBUTES}
        if UNCHECKED in kept:
            kept["syn_ramstyle"] = f'"{UNCHECKED}"'  # Synplify's word for the same.
        self._stored.append(f"{self._attributes(kept)}reg {_range(width)}{self._memories[memory]} [0:{depth - 1}];")
        for port in self._module.cells:
            if port.parameters.get("MEMID") != memory or port.parameters["CLK_ENABLE"] != "1":
                continue
            if len(set(port.ports["EN"])) > 1 or "1" in port.parameters.get("TRANSPARENCY_MASK", "").partition("'")[2]:
                raise NotImplementedError(f"{memory}: there is no Verilog for partial writes or transparent reads")
            clock, writes = self._net(port.ports["CLK"], "clock"), port.kind == "$memwr_v2"
            e.user = f"{self._memories[memory]}_{'write' if writes else 'read'}"
            enable = "" if port.ports["EN"][0] == ONE else f"if ({e.text(port.ports['EN'][:1])}) "
            data, word = (
                e.text(port.ports["DATA"]) if writes else e.mention(port.ports["DATA"][0].wire),
                self._word(port),
            )
            yield f"always @(posedge {clock}) {enable}{word if writes else data} <= {data if writes else word};"

    def _instance(self, cell: Cell) -> list[str]:
        e, child, joined = self._e, self._children[cell.kind], []
        for port, name in child.ports.items():
            e.user, bits = f"{cell.name}_{name}", cell.ports[port]
            whole = bool(bits[0].wire) and bits == self._module.whole(bits[0].wire) and bits[0].wire not in e.operators
            joined.append(f".{name}({e.mention(bits[0].wire) if whole else self._argument(e.text(bits), len(bits))})")
        self._instance_names[cell.name] = e.unique(cell.name)
        return [f"{child.name} {self._instance_names[cell.name]} (", "  " + ", ".join(joined), ");"]


def _is_edge(cell: Cell, parameter: str) -> bool:
    return parameter == "CLK_POLARITY" and cell.parameters.get("CLK_ENABLE") != "0"


def _grouped(declarations: list[str]) -> list[str]:
    """Sort declarations by name, and join those of one field in several stages, or of one array's elements."""
    groups: dict[tuple[str, str], list[str]] = {}
    for line in declarations:
        kind, _, name = line.removesuffix(";").rpartition(" ")
        key = (re.sub(r"\d+", "", name), kind) if name.isidentifier() else ("", line.rpartition(" ")[0])
        groups.setdefault(key, []).append(name)
    ordered = sorted(groups.items(), key=lambda group: group[0][0])
    return [f"{kind} {', '.join(sorted(names, key=lambda n: (len(n), n)))};" for (_, kind), names in ordered]


def _packed(lines: list[str]) -> list[str]:
    """Put neighbouring statements that assign constants, such as those of a reset, on one line."""
    constants, packed = re.compile(r"(\S+ <?= \d+'d\d+; ?)+"), []
    for line in lines:
        if packed and constants.fullmatch(joined := f"{packed[-1]} {line}") and len(joined) <= _WIDTH - 20:
            packed[-1] = joined
        else:
            packed.append(line)
    return packed


def _is_single(lines: list[str]) -> bool:
    return len(lines) == 1 and lines[0].count(";") == 1


def _range(width: int) -> str:
    return f"[{width - 1}:0] " if width > 1 else ""


def _reset_value(cell: Cell) -> Bits:
    return _constant(cell.parameters["ARST_VALUE"].partition("'")[2])


def _constant(digits: str) -> Bits:
    return tuple(ONE._replace(place=int(digit)) for digit in reversed(digits))


def _assignments(statements: Statements) -> Iterator[Assign]:
    for statement in statements:
        if isinstance(statement, Assign):
            yield from [statement] * bool(statement.target)
        else:
            for _, body in statement.arms:
                yield from _assignments(body)


def _targets(statements: Statements) -> Iterator[Bits]:
    return (assignment.target for assignment in _assignments(statements))


def _with_value(statements: Statements, assignment: Assign) -> Statements:
    """The same statements, with this `assignment` in place of each of their own."""
    return [
        assignment
        if isinstance(s, Assign)
        else Switch(s.selector, [(patterns, _with_value(body, assignment)) for patterns, body in s.arms])
        for s in statements
    ]


def _is_case(switch: Switch) -> bool:
    patterns = [pattern for own, _ in switch.arms for pattern in own]
    return len(switch.selector) > 1 and len(set(patterns)) == len(patterns) > 1 and "-" not in "".join(patterns)


def _has_many_choices(statements: Statements) -> bool:
    switches = (statement for statement in statements if isinstance(statement, Switch))
    return any(
        sum(bool(body) for _, body in s.arms) > _MOST_CHOICES or any(_has_many_choices(body) for _, body in s.arms)
        for s in switches
    )


def _merge(block: Statements, statements: Statements) -> None:
    """Add one register's statements to a block of others', in their own order, and into any switch that they share."""

    def key(statement: Assign | Switch) -> object:
        return isinstance(statement, Switch) and (statement.selector, [patterns for patterns, _ in statement.arms])

    start, waiting = 0, []
    for statement in statements:
        place = next((n for n in range(start, len(block)) if key(statement) and key(block[n]) == key(statement)), None)
        if place is None:
            waiting.append(statement)
            continue
        shared = block[place]
        assert isinstance(shared, Switch) and isinstance(statement, Switch)
        for (_, body), (_, more) in zip(shared.arms, statement.arms, strict=True):
            _merge(body, more)
        block[place:place] = waiting
        start, waiting = place + len(waiting) + 1, []
    block += waiting


def _wrapped(line: str) -> str:
    if len(line) <= _WIDTH or '"' in line:
        return line
    indent = " " * (len(line) - len(line.lstrip()) + 4 * (not line.lstrip().startswith(".")))
    return textwrap.fill(line, _WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)
