"""Write api.md from the docstrings of the public names."""

import inspect
import re
from pathlib import Path

import gaussjax

PAGE = Path(__file__).with_name("api.md")
MODULES = [gaussjax, gaussjax.kernels, gaussjax.functionals, gaussjax.bounds, gaussjax.plot]
# Users get these from the library, and never build them.
RETURNED = {
    "CrossValidation",
    "Error",
    "Estimate",
    "Factor",
    "Fit",
    "Functional",
    "Functions",
    "Gaussian",
    "Interrupted",
    "Kernel",
    "MSEStudy",
    "Mixing",
    "Probability",
    "Samples",
    "State",
    "Truncated",
    "Variogram",
}


def signature(function):
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self"
    ]
    return str(inspect.Signature(parameters))


def prose(item):
    text = re.sub(r"(?m)^(Args|Attributes):\n", "", inspect.getdoc(item))
    text = re.sub(r"(?m)^    (\**\w+): ", r"- `\1`: ", text)
    return re.sub(r"(?m)^        ", "  ", text)


def members(kind):
    """The documented public methods and properties that the library itself defines."""
    for base in kind.__mro__:
        if base is gaussjax.kernels.Kernel and kind is not base:
            return  # every kernel has those, and they are listed once
        for name, member in vars(base).items() if base.__module__.startswith("gaussjax") else ():
            is_member = isinstance(member, property | classmethod) or inspect.isfunction(member)
            if is_member and not name.startswith("_") and member.__doc__:
                yield name, getattr(kind, name)


def sections():
    yield "# API reference\n\n`make docs` builds this page from the docstrings."
    described = {}
    for module in MODULES:
        yield f"## {module.__name__}\n\n{prose(module)}"
        for name in module.__all__:
            item = getattr(module, name)
            if not callable(item):
                continue
            is_built = name not in RETURNED and not name.endswith("Warning")
            yield f"### `{name}{signature(item) if is_built else ''}`\n\n{prose(item)}"
            own = list(members(item)) if inspect.isclass(item) else []
            if shared := [(part, described[member]) for part, member in own if member in described]:
                parts = ", ".join(f"`{part}`" for part, _ in shared)
                yield f"It has {parts}, as `{shared[0][1]}` does."
            for part, member in own:
                if described.setdefault(member, name) == name:
                    arguments = signature(member) if callable(member) else ""
                    yield f"#### `{name}.{part}{arguments}`\n\n{prose(member)}"


def build():
    return "\n\n".join(sections()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(build(), encoding="utf-8")
