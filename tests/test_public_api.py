"""The public names and signatures are pinned in public_api.txt, so that a break is seen.

After adding to the interface, run this file as a script to rewrite the list. A line that
disappears from it, or changes other than by new optional arguments, breaks someone's program, and
needs an upgrade step in CHANGELOG.md.
"""

import argparse
import dataclasses
import inspect
import re
from pathlib import Path

import bayessid_nb as bs
from bayessid_nb.__main__ import STUDIES, TOOLS, build_parser
from bayessid_nb.analysis.bands import Bode
from bayessid_nb.analysis.change import Check
from bayessid_nb.analysis.diagnostics import Quality
from bayessid_nb.analysis.instruments import Curve
from bayessid_nb.analysis.margins import Margins
from bayessid_nb.analysis.modes import Modes, Roots
from bayessid_nb.analysis.planning import Plan
from bayessid_nb.analysis.process import Process
from bayessid_nb.analysis.tuning import Tuning
from bayessid_nb.analysis.verdict import Verdict
from bayessid_nb.foundations.conversion import ContinuousModel
from bayessid_nb.identification.comparison import Comparison
from bayessid_nb.identification.many import Batch
from bayessid_nb.identification.tracking import Track

PINNED = Path(__file__).with_name("public_api.txt")
RESULTS = [Batch, Bode, Comparison, ContinuousModel, Modes, Quality, Roots, Check, Margins, Process]
RESULTS += [Curve, Plan, Track, Tuning, Verdict]


def arguments(function):
    """The signature without annotations, whose spelling depends on the Python version."""
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(bare)))


def describe(name, thing):
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from describe(f"{name}.{member}", getattr(thing, member))
    elif dataclasses.is_dataclass(thing):
        fields = [field.name for field in dataclasses.fields(thing) if field.name[0] != "_"]
        yield f"{name}: {', '.join(fields)}"
        members = {k: v for kind in thing.__mro__[::-1] for k, v in vars(kind).items()}
        for member, value in sorted(members.items()):
            if not member.startswith("_") and member not in fields:
                yield from describe(f"{name}.{member}", value)
    else:
        yield name + (arguments(thing) if inspect.isfunction(thing) else "")


def command_of(parser, name):
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    return commands.choices[name]


def describe_command(name):
    parser = build_parser(name)
    command = command_of(command_of(parser, "study") if name in STUDIES else parser, name)
    flags = ["/".join(a.option_strings) or a.dest.upper() for a in command._actions]
    return f"bayessid {name} {' '.join(flags[1:])}"


def interface():
    named = [(name, getattr(bs, name)) for name in bs.__all__] + [(c.__name__, c) for c in RESULTS]
    lines = [line for name, thing in named for line in describe(name, thing)]
    return lines + [describe_command(name) for name in TOOLS | STUDIES]


def test_the_interface_is_the_pinned_one():
    assert interface() == PINNED.read_text(encoding="utf-8").splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n", encoding="utf-8")
