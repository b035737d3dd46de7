"""Every public function documents its parameters and its result, and has an example that runs."""

import doctest
import inspect
import re
import shutil
from enum import Enum

import pytest

import lidararray
from lidararray.pipeline.archive import Archive
from lidararray.workflows.network import Network

HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
# Functions return these; users do not construct them.
RETURNED_CLASSES = (Archive, Network)


def public_callables():
    found = {}
    for name in lidararray.__all__:
        member = getattr(lidararray, name)
        if inspect.ismodule(member):
            found |= {f"{name}.{key}": getattr(member, key) for key in member.__all__}
        else:
            found[name] = member
    for cls in RETURNED_CLASSES:
        found[cls.__name__] = cls
        for key in vars(cls):
            if not key.startswith("_") and inspect.isroutine(method := getattr(cls, key)):
                found[f"{cls.__name__}.{key}"] = method
    return {name: member for name, member in found.items() if callable(member)}


def needs_only_a_summary(member):
    return inspect.isclass(member) and (issubclass(member, Enum | BaseException) or member in RETURNED_CLASSES)


def sections(member):
    """The summary, and the text under each heading."""
    summary, *parts = HEADING.split(inspect.cleandoc(member.__doc__ or ""))
    return summary, dict(zip(parts[::2], parts[1::2], strict=True))


def documented_parameters(text):
    """An entry is a line of names, such as `start, end`, with an indented description under it."""
    entries = re.findall(r"^(\S.*)\n(?= +\S)", text, re.MULTILINE)
    return [name.strip().lstrip("*") for entry in entries for name in entry.partition(":")[0].split(",")]


PUBLIC = public_callables()
WITH_EXAMPLES = [
    name for name, member in PUBLIC.items() if ">>>" in str(member.__doc__) or not needs_only_a_summary(member)
]


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_has_its_sections_and_names_each_parameter(name):
    member = PUBLIC[name]
    summary, texts = sections(member)
    assert summary.strip()
    if needs_only_a_summary(member):
        return
    parameters = [key for key in inspect.signature(member).parameters if key != "self"]
    assert ("Parameters" in texts) == bool(parameters)
    assert sorted(documented_parameters(texts.get("Parameters", ""))) == sorted(parameters)
    if not inspect.isclass(member):
        assert texts.get("Returns", "").strip()
    assert ">>>" in texts.get("Examples", "")


@pytest.fixture(scope="module")
def demo_copy(demo_archive, tmp_path_factory):
    return shutil.copytree(demo_archive, tmp_path_factory.mktemp("examples") / "demo")


def modification_times(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def beside_the_demo(demo_copy, tmp_path, monkeypatch):
    """A new working directory that holds only `demo`, which must stay as it is."""
    demo = demo_copy.rename(tmp_path / "demo")
    before = modification_times(demo)
    monkeypatch.chdir(tmp_path)
    yield
    after = modification_times(demo)
    demo.rename(demo_copy)
    assert after == before, "the example has changed the demo archive"


@pytest.mark.usefixtures("beside_the_demo")
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_give_what_they_show(name):
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__ or "", {}, name, None, None)
    assert any(example.want for example in test.examples), "no example shows a result"
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    assert not runner.run(test, out=report.append).failed, "".join(report)
