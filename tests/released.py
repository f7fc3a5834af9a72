"""The public surface as plain data: names, arguments with their defaults, and flags.

``python -m tests.released`` prints it, to be kept as a release's file in ``fixtures``.
"""

import inspect
import json
from importlib import import_module

from torch_golf.cli import main

MODULES = [
    "",
    ".kernels",
    ".operators",
    ".statespace",
    ".distributions",
    ".infer",
    ".models",
    ".filling",
    ".io",
    ".botorch",
]


def arguments(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """What the class has from this package, and not from the libraries beneath it."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torch_golf")]
    return sorted({name for base in ours for name in vars(base) if not name.startswith("_")})


def surface():
    found = {}
    for suffix in MODULES:
        module = import_module(f"torch_golf{suffix}")
        for name in module.__all__:
            thing, path = getattr(module, name), f"{suffix}.{name}"[1:]
            is_class = inspect.isclass(thing)
            # A FillResult comes from `fill`, and warnings have no signature.
            built = callable(thing) and name != "FillResult" and not (is_class and issubclass(thing, Warning))
            found[path] = arguments(thing) if built else None
            for member in members(thing) if is_class else ():
                value = getattr(thing, member)
                found[f"{path}.{member}"] = (
                    arguments(value) if inspect.isroutine(value) and callable(value) else None
                )
    for name, command in main.commands.items():
        for option in command.params:
            info = option.to_info_dict()
            for flag in [*option.opts, *option.secondary_opts]:
                found[f"torch-golf {name} {flag}"] = {
                    "switch": info.get("is_flag", False),
                    "repeats": option.multiple,
                    "choices": list(info["type"].get("choices", [])),
                }
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(path)}: {json.dumps(entry)}" for path, entry in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
