"""Every public call documents each of its parameters and its result."""

import inspect
import re

import pytest
import xarray as xr

import xdef

# Users get these from xdef, and never construct them.
NOT_CONSTRUCTED = {"xdef.Model", "xdef.PerturberContext", "xdef.XdefError", "xdef.XdefWarning"}


def public_calls():
    """Yield the name, the function and the docstring of each function, method and constructor."""
    accessor = xr.Dataset().defens
    classes = {"defens": type(accessor), "defens.plot": type(accessor.plot)}
    for module in (xdef, xdef.metrics, xdef.adapters):
        for name in module.__all__:
            value, label = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isfunction(value):
                yield label, value, value.__doc__
            elif inspect.isclass(value):
                classes[label] = value
                if label not in NOT_CONSTRUCTED and not getattr(value, "_is_protocol", False):
                    yield label, value.__init__, f"{value.__doc__}\n{value.__init__.__doc__}"
    for label, owner in classes.items():
        for name, method in inspect.getmembers(owner, inspect.isroutine):
            is_ours = (getattr(method, "__module__", None) or "").startswith("xdef")
            if is_ours and (name == "__call__" or not name.startswith("_")):
                yield f"{label}.{name}", method, method.__doc__


def section(docstring, *titles):
    """Return the lines under the Google-style headings ``titles``."""
    pattern = rf"^( *)(?:{'|'.join(titles)}):\n((?:\1 +.*\n|\n)*)"
    return "".join(body for _, body in re.findall(pattern, f"{docstring}\n", re.MULTILINE))


CALLS = {label: (function, docstring) for label, function, docstring in public_calls()}


def test_the_main_calls_are_among_those_checked():
    assert {"xdef.fit", "defens.rollout", "xdef.Model.save", "xdef.Forecaster"} <= set(CALLS)


@pytest.mark.parametrize("label", CALLS)
def test_parameters_and_result_are_documented(label):
    function, docstring = CALLS[label]
    signature = inspect.signature(function)
    described = re.findall(r"^ +\**(\w+): \S", section(docstring, "Args"), re.MULTILINE)
    missing = [name for name in signature.parameters if name not in {"self", *described}]
    if signature.return_annotation not in (None, "None"):
        missing += [] if section(docstring, "Returns", "Yields").strip() else ["its result"]
    assert docstring and not missing, f"{label} does not document {', '.join(missing)}"
